"""A model, and the keys of the file that describes it."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any, ClassVar

from pydantic import AfterValidator, BeforeValidator, Field, FiniteFloat, PlainValidator

from icjm_utils.cohort.cells import as_text
from icjm_utils.cohort.settings import OF_THE_PATIENT, TITLES, key
from icjm_utils.cohort.times import MAX_YEARS, checked_times
from icjm_utils.errors import InputError, quoted
from icjm_utils.files import RESOURCES, PathLike, read_yaml
from icjm_utils.schema import Flag, Keys, advising, among, within

CONTINUOUS = ("gaussian", "student_t")
FAMILIES = (*CONTINUOUS, "binomial", "poisson", "negative_binomial")
TRANSFORMS = ("none", "log", "log2p1", "sqrt")
ASSOCIATIONS = ("value", "yearly_change", "slope", "average", "value_by_time")
CAUSES = ("primary", "competing")
SIZE_KEY = {"natural_spline": "df", "polynomial": "degree"}
# What is estimated of scans, unless the model says more.
SCANS = {"sensitivity": (0.5, 1.0), "specificity": (0.5, 1.0), "never_seen": (0.0, 0.5)}
POINTS_IN_A_SPAN, MOST_POINTS = 4, 32

type Limits = tuple[float, float]  # of a uniform prior; equal if the value is known
type ByCause[Entry] = tuple[tuple[Entry, ...], tuple[Entry, ...]]


def _either[Entry](by_cause: ByCause[Entry]) -> tuple[Entry, ...]:
    return tuple(dict.fromkeys([*by_cause[0], *by_cause[1]]))


def _listed(primary: list[Any], competing: list[Any]) -> Any:
    return primary if primary == competing else {"primary": primary, "competing": competing}


def _written(limits: Limits) -> Any:
    return limits[0] if limits[0] == limits[1] else {"between": list(limits)}


def _free_column(name: str) -> str:
    if key(name) in ("", "patient_id", "time", *OF_THE_PATIENT):
        raise ValueError("Name a column other than the id, the times and the status.")
    return name


type Column = Annotated[str, AfterValidator(_free_column)]
type Value = Annotated[
    FiniteFloat | str, Field(union_mode="left_to_right"), advising("Give a number or a level.")
]
type Word = Annotated[Any, BeforeValidator(as_text)]


@dataclass(frozen=True)
class Covariate(Keys):
    """Enters as (transform(column) - center) ** power; a text column, as contrasts with its reference.

    One that `changes` is a column of the measurements, and is `starts_as` before a patient's first row.
    With `over_time`, its effect changes with time.
    """

    column: Column
    transform: Annotated[str, among(TRANSFORMS)] = "none"
    center: Annotated[float, within(-1e12, 1e12)] = 0.0
    reference: Word = None
    over_time: Flag = False
    power: Annotated[int, within(1, 4, "whole number")] = 1
    changes: Flag = False
    starts_as: Value | None = None

    def __post_init__(self) -> None:
        if self.starts_as is not None and not self.changes:
            raise ValueError(f"Add `changes: true` to {self.column}, or delete its starts_as.")

    @property
    def name(self) -> str:
        return self.column if self.power == 1 else f"{self.column}^{self.power}"

    def to_dict(self) -> dict[str, Any]:
        unwritten = {"reference": None, "over_time": False, "power": 1, "changes": False, "starts_as": None}
        return {name: value for name, value in vars(self).items() if (name, value) not in unwritten.items()}


@dataclass(frozen=True)
class Marker:
    name: str
    family: str
    df: float | None
    trials: str | None
    transform: str
    basis: str
    time_terms: int
    random_time: bool
    covariates: tuple[Covariate, ...]
    association_by_cause: ByCause[str]

    @property
    def association(self) -> tuple[str, ...]:
        return _either(self.association_by_cause)

    @property
    def title(self) -> str:
        return TITLES.get(self.name, (self.name,))[0]

    @property
    def time_names(self) -> list[str]:
        return [f"time_{k + 1}" for k in range(self.time_terms)]

    @property
    def continuous(self) -> bool:
        return self.family in CONTINUOUS

    @property
    def has_sigma(self) -> bool:
        """A residual scale or, for a negative binomial, the sigma of its variance mu + (sigma mu)^2."""
        return self.continuous or self.family == "negative_binomial"

    def to_dict(self) -> dict[str, Any]:
        family = {"family": self.family, "df": self.df, "trials": self.trials}
        time = {"basis": self.basis, SIZE_KEY[self.basis]: self.time_terms}
        return {name: value for name, value in family.items() if value is not None} | {
            "transform": self.transform,
            "time": time if self.random_time else time | {"random": False},
            "covariates": [covariate.to_dict() for covariate in self.covariates],
            "association": _listed(*map(list, self.association_by_cause)),
        }


@dataclass(frozen=True)
class Gamma(Keys):
    shape: Annotated[float, within(1e-3, 1e6)] = 5.0
    rate: Annotated[float, within(1e-3, 1e6)] = 0.5


@dataclass(frozen=True)
class Priors(Keys):
    """With `units` scaled, they apply to standardised markers and covariates; with paper, to the user's."""

    units: Annotated[str, among(["scaled", "paper"])] = "scaled"
    hazard_ratio_sd: Annotated[float, within(1e-3, 1e3)] = 10.0
    smoothing: Gamma = Gamma()

    # The paper's other priors, which no model file changes. The last two are a Gamma's shape and rate.
    coefficient_sd: ClassVar = 10.0
    residual_precision: ClassVar = (0.01, 0.01)
    wishart_scale: ClassVar = (0.5, 0.01)


@dataclass(frozen=True)
class Spec:
    markers: tuple[Marker, ...]
    hazard_covariates_by_cause: ByCause[Covariate]
    knots: str | tuple[float, ...] = "quantile"  # a rule, or the interior ones
    priors: Priors = Priors()
    sensitivity: Limits = (1.0, 1.0)  # of every test, unless there are `kinds`
    kinds: tuple[tuple[str, Limits], ...] = ()  # each kind of test, with its own sensitivity
    present_at_entry: Limits = (0.0, 0.0)
    points: int = POINTS_IN_A_SPAN  # of the Gauss rule for cumulative hazards
    has_own_points: bool = field(default=False, compare=False)
    scans: tuple[Limits, ...] = ()  # in the order of `SCANS`, if the model has them
    ignores_scans: bool = False

    def for_cohort(self, has_scans: bool) -> "Spec":
        """A cohort's scans are used unless the model says otherwise."""
        is_open = has_scans and not (self.scans or self.ignores_scans)
        return replace(self, scans=tuple(SCANS.values())) if is_open else self

    def advised(self, points: int, knots: str | tuple[float, ...]) -> "Spec":
        """With these in place of any that the user left at their defaults."""
        knots = knots if self.knots == Spec.knots else self.knots
        return replace(self, knots=knots, points=self.points if self.has_own_points else points)

    @property
    def hazard_covariates(self) -> tuple[Covariate, ...]:
        return _either(self.hazard_covariates_by_cause)

    @property
    def covariates(self) -> tuple[Covariate, ...]:
        return (*(entry for marker in self.markers for entry in marker.covariates), *self.hazard_covariates)

    @property
    def columns(self) -> set[str]:
        """Of the covariates."""
        return {key(covariate.column) for covariate in self.covariates}

    @property
    def kind_names(self) -> list[str]:
        return [name for name, _ in self.kinds]

    @property
    def n_kinds(self) -> int:
        return len(self.kinds) or 1

    @property
    def chances(self) -> dict[str, Limits]:
        """By name, the limits of each test's sensitivity, of any scans' three, and of the share at entry."""
        by_kind = {f"sensitivity_{name}": limits for name, limits in self.kinds}
        of_scans = {f"scans_{name}": limits for name, limits in zip(SCANS, self.scans, strict=False)}
        at_entry = {"present_at_entry": self.present_at_entry}
        return (by_kind or {"sensitivity": self.sensitivity}) | of_scans | at_entry

    @property
    def estimated_chances(self) -> dict[str, Limits]:
        return {name: (low, high) for name, (low, high) in self.chances.items() if low < high}

    @property
    def tests_can_miss(self) -> bool:
        return any(low < 1 for low, _ in list(self.chances.values())[: self.n_kinds])

    @property
    def hides_onsets(self) -> bool:
        """Whether every result counts, and not only the last negative test and the first positive one."""
        return self.tests_can_miss or self.present_at_entry[1] > 0 or bool(self.scans)

    def to_dict(self) -> dict[str, Any]:
        """The model file's content, which `load_spec` accepts too."""
        covariates = ([entry.to_dict() for entry in listed] for listed in self.hazard_covariates_by_cause)
        knots = self.knots if isinstance(self.knots, str) else list(self.knots)
        points = {"points": self.points} if self.has_own_points or self.points != POINTS_IN_A_SPAN else {}
        content = {
            "priors": self.priors.units if self.priors == Priors(self.priors.units) else asdict(self.priors),
            "markers": {marker.name: marker.to_dict() for marker in self.markers},
            "hazard": {"covariates": _listed(*covariates), "knots": knots} | points,
        }
        tests = {}
        if self.kinds:
            tests["sensitivity"] = {name: _written(limits) for name, limits in self.kinds}
        elif self.tests_can_miss:
            tests["sensitivity"] = _written(self.sensitivity)
        if self.present_at_entry[1] > 0:
            tests["present_at_entry"] = _written(self.present_at_entry)
        scans = "ignore" if self.ignores_scans else dict(zip(SCANS, map(_written, self.scans), strict=False))
        return content | {name: keys for name, keys in (("tests", tests), ("scans", scans)) if keys}


PACKAGED = ("icjm1", "icjm2")
MAX_EFFECTS = 40
MAX_COVARIATES = 100

type SpecLike = PathLike | Mapping[str, Any] | Spec


def _require(holds: object, remedy: str) -> None:
    if not holds:
        raise ValueError(remedy)


def _word_is(name: str) -> BeforeValidator:
    """A bare word stands for this key."""
    return BeforeValidator(lambda value: {name: value} if isinstance(value, str) else value)


def _for_all_if(own_key: str) -> BeforeValidator:
    """A value that is not given by cause or by kind holds for all, and goes under an empty name."""
    return BeforeValidator(lambda v: v if isinstance(v, Mapping) and v and own_key not in v else {"": v})


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [] if value is None else [value]


def _for_each_cause(lists: dict[str, tuple[Any, ...]]) -> ByCause[Any]:
    _require(set(lists) <= {"", *CAUSES}, "Give one list, or a list under each of primary and competing.")
    primary, competing = (tuple(dict.fromkeys(lists.get(cause, lists.get("", ())))) for cause in CAUSES)
    return primary, competing


def _each_once(covariates: tuple[Covariate, ...]) -> tuple[Covariate, ...]:
    names = [key(covariate.name) for covariate in covariates]
    _require(len(set(names)) == len(names), "It has a covariate twice. List each once.")
    return covariates


type _List[T] = Annotated[tuple[T, ...], Field(max_length=MAX_COVARIATES), BeforeValidator(_as_list)]
type _ByCause[T] = Annotated[dict[str, T], _for_all_if("column"), AfterValidator(_for_each_cause)]
type _ByKind[T] = Annotated[dict[str, T], _for_all_if("between")]
type _Covariates = Annotated[_List[Annotated[Covariate, _word_is("column")]], AfterValidator(_each_once)]


@dataclass
class _Time(Keys):
    basis: Annotated[str, among(SIZE_KEY)]
    df: Annotated[int, within(1, 10, "whole number")] | None = None
    degree: Annotated[int, within(0, 4, "whole number")] | None = None
    random: Flag = True

    def __post_init__(self) -> None:
        size = SIZE_KEY[self.basis]
        self.terms = getattr(self, size)
        is_alone = self.terms is not None and None in (self.df, self.degree)
        _require(is_alone, f"Give the size of a {self.basis} by `{size}` alone.")


@dataclass
class _Marker(Keys):
    family: Annotated[str, among(FAMILIES)]
    time: _Time
    df: Annotated[float, within(1, 1000)] | None = None
    trials: Column | None = None
    transform: Annotated[str, among(TRANSFORMS)] = "none"
    covariates: _Covariates = ()
    association: _ByCause[_List[Annotated[str, among(ASSOCIATIONS)]]] = (("value",), ("value",))  # type: ignore[assignment]

    def __post_init__(self) -> None:
        for option, owner in (("df", "student_t"), ("trials", "binomial")):
            applies = getattr(self, option) is None or self.family == owner
            _require(applies, f"{option} applies only to the family {owner}. Delete it.")
        applies = self.family in CONTINUOUS or self.transform == "none"
        _require(applies, "transform does not apply to counts. Delete it.")
        moving = [kind for kind in self.named("").association if kind in ("yearly_change", "slope")]
        moving += ["over_time" for covariate in self.covariates if covariate.over_time]
        if moving and not self.time.terms:
            raise ValueError(f"It has {moving[0]}, but the marker is flat. Raise the degree.")

    def named(self, name: str) -> Marker:
        df = (self.df or 3.0) if self.family == "student_t" else None
        terms: Any = self.time.basis, self.time.terms, self.time.random, self.covariates, self.association
        return Marker(name, self.family, df, self.trials, self.transform, *terms)


def _knots(value: str | tuple[float, ...]) -> str | tuple[float, ...]:
    is_valid = value in ("quantile", "even") if isinstance(value, str) else list(value) == sorted(set(value))
    _require(is_valid, "Write quantile or even, or list the years in increasing order, each once.")
    return value


@dataclass
class _Hazard(Keys):
    covariates: _ByCause[_Covariates] = ((), ())  # type: ignore[assignment]
    knots: Annotated[
        str | _List[Annotated[float, within(1e-5, MAX_YEARS)]],
        advising(f"List up to {MAX_COVARIATES} years, above 0 and up to {MAX_YEARS}."),
        AfterValidator(_knots),
    ] = "quantile"
    points: Annotated[int, within(2, MOST_POINTS, "whole number")] | None = None


def _chance(least: float, most: float) -> PlainValidator:
    """A known chance, or the limits of a uniform prior."""

    def limits(value: Any) -> Limits:
        with suppress(TypeError, ValueError):
            if isinstance(value, Mapping) and set(value) == {"between"}:
                low, high = map(float, value["between"])
                if 0 <= low < high <= 1:
                    return low, high
            elif least <= float(value) <= most:
                return float(value), float(value)
        raise ValueError(f"Give a number from {least} to {most}, or a range such as {{between: [0.1, 0.9]}}.")

    return PlainValidator(limits)


@dataclass
class _Tests(Keys):
    sensitivity: _ByKind[Annotated[Limits, _chance(0.01, 1)]] = field(default_factory=dict)
    present_at_entry: Annotated[Limits, _chance(0, 0.999)] = (0.0, 0.0)

    def __post_init__(self) -> None:
        self.kinds = {key(name): limits for name, limits in self.sensitivity.items()}
        are_plain = not any(re.fullmatch(r"between|.*[/:].*|.*__", name) for name in self.kinds)
        are_distinct = len(self.kinds) == len(self.sensitivity)
        _require(are_plain and are_distinct, "Give each kind a plain name of its own.")


@dataclass
class _Scans(Keys):
    sensitivity: Annotated[Limits, _chance(0.01, 1)] = SCANS["sensitivity"]
    specificity: Annotated[Limits, _chance(0.01, 1)] = SCANS["specificity"]
    never_seen: Annotated[Limits, _chance(0, 1)] = SCANS["never_seen"]
    use: Annotated[str, among(["ignore"])] | None = None


@dataclass
class _File(Keys):
    markers: dict[Column, _Marker]
    hazard: _Hazard = field(default_factory=_Hazard)
    priors: Annotated[Priors, _word_is("units")] = Spec.priors
    tests: _Tests = field(default_factory=_Tests)
    scans: Annotated[_Scans, _word_is("use")] | None = None

    def __post_init__(self) -> None:
        names = set(map(key, self.markers)) - {*CAUSES, "effects"}
        remedy = "Give each marker a column of its own, which is not called primary, competing or effects."
        _require(len(names) == len(self.markers), remedy)
        effects = sum(1 + marker.time.terms * marker.time.random for marker in self.markers.values())
        remedy = f"Its markers have {effects} random effects. The limit is 1 to {MAX_EFFECTS}."
        _require(0 < effects <= MAX_EFFECTS, remedy)
        forms = {replace(covariate, over_time=False) for covariate in self.spec.hazard_covariates}
        remedy = "A covariate of the hazard has two forms. Write it alike for both causes."
        _require(len({key(covariate.name) for covariate in forms}) == len(forms), remedy)

    @property
    def spec(self) -> Spec:
        kinds, scans = dict(self.tests.kinds), self.scans
        return Spec(
            markers=tuple(marker.named(name) for name, marker in self.markers.items()),
            hazard_covariates_by_cause=self.hazard.covariates,  # type: ignore[arg-type]
            knots=self.hazard.knots,
            priors=self.priors,
            sensitivity=kinds.pop("", (1.0, 1.0)),
            kinds=tuple(kinds.items()),
            present_at_entry=self.tests.present_at_entry,
            points=self.hazard.points or Spec.points,
            has_own_points=self.hazard.points is not None,
            scans=tuple(getattr(scans, name) for name in SCANS) if scans and not scans.use else (),
            ignores_scans=bool(scans and scans.use),
        )


def with_known_tests(spec: Spec, sensitivity: Any, present_at_entry: Any, scans: Any) -> tuple[Spec, str]:
    """The model with those of the three that are given, and the change in words."""
    tests, content = {"sensitivity": sensitivity, "present_at_entry": present_at_entry}, spec.to_dict()
    names = [name for name, value in tests.items() if value is not None]
    content["tests"] = content.get("tests", {}) | {name: tests[name] for name in names}
    if scans is not None:
        content["scans"] = content["scans"] | scans if spec.scans and isinstance(scans, dict) else scans
        names += [f"scans_{name}" for name in (scans if spec.scans and isinstance(scans, dict) else SCANS)]
    changed = _File.checked(content, "assuming").spec
    assumed = {name: limits for name, limits in changed.chances.items() if name.startswith(tuple(names))}
    if not assumed or any(low < high for low, high in assumed.values()):
        raise InputError(
            "Give assuming a known sensitivity or present_at_entry, or for scans their sensitivity, "
            "specificity and never_seen. A prior needs a new fit."
        )
    return changed, ", ".join(f"{name.replace('_', ' ')} {low:g}" for name, (low, _) in assumed.items())


def with_knots(spec: Spec, knots: Any) -> Spec:
    content = spec.to_dict()
    listed = checked_times("knots", knots, fewest=0).tolist()
    return _File.checked(content | {"hazard": content["hazard"] | {"knots": listed}}, "recalibrate").spec


def load_spec(source: SpecLike) -> Spec:
    """Read a model: its markers, how each moves in time, and how they enter the hazards.

    Parameters
    ----------
    source : str, path or dict
        "icjm1" or "icjm2" for the paper's models, the path of a YAML file, or such a file's content. Its keys
        are `markers`, `hazard`, `priors`, `tests` and `scans`, which docs/model.md describes.

    Returns
    -------
    Spec
        The model. Its ``to_dict()`` gives the content, with the defaults filled in.

    Raises
    ------
    InputError
        Listing every fault in the file.

    Examples
    --------
    >>> line = {"family": "gaussian", "transform": "log", "time": {"basis": "polynomial", "degree": 1}}
    >>> spec = icjm.load_spec({"markers": {"bilirubin": line}, "hazard": {"covariates": ["age"]}})
    >>> spec.to_dict()["markers"]["bilirubin"]["association"]
    ['value']
    """
    if isinstance(source, Spec):
        return source
    if isinstance(source, Mapping):
        return _File.checked(source, "the model").spec
    path = RESOURCES / f"{source}.yml" if source in PACKAGED else Path(str(source)).expanduser()
    if not path.is_file():
        raise InputError(f"There is no model file {quoted(str(source))}. Give icjm1, icjm2 or a file's path.")
    return _File.checked(read_yaml(path), path.name).spec
