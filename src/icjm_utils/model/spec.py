"""A model as its file describes it: the markers, how each moves in time, and how they enter the hazards."""

from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, FiniteFloat

from icjm_utils.cohort.cells import as_text
from icjm_utils.cohort.settings import OF_THE_PATIENT, key
from icjm_utils.schema import Flag, Keys, advising, among, within

CONTINUOUS = ("gaussian", "student_t")
FAMILIES = (*CONTINUOUS, "binomial", "poisson", "negative_binomial")
TRANSFORMS = ("none", "log", "log2p1", "sqrt")
ASSOCIATIONS = ("value", "yearly_change", "slope", "average", "value_by_time")
CAUSES = ("primary", "competing")
SIZE_KEY = {"natural_spline": "df", "polynomial": "degree"}
POINTS_IN_A_SPAN = 4
TITLES = {"psa": ("PSA", "ng/ml"), "positive_cores": ("Core ratio", "%"), "bilirubin": ("Bilirubin", "mg/dl")}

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
class Priors:
    """With `units` scaled, they apply to standardised markers and covariates; with paper, to the user's."""

    units: str = "scaled"
    hazard_ratio_sd: float = 10.0
    smoothing: tuple[float, float] = (5.0, 0.5)  # a Gamma's shape and rate

    def to_dict(self) -> Any:
        if self == Priors(self.units):
            return self.units
        return vars(self) | {"smoothing": dict(zip(("shape", "rate"), self.smoothing, strict=True))}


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

    @property
    def hazard_covariates(self) -> tuple[Covariate, ...]:
        return _either(self.hazard_covariates_by_cause)

    @property
    def covariates(self) -> tuple[Covariate, ...]:
        return (*(entry for marker in self.markers for entry in marker.covariates), *self.hazard_covariates)

    @property
    def kind_names(self) -> list[str]:
        return [name for name, _ in self.kinds]

    @property
    def n_kinds(self) -> int:
        return len(self.kinds) or 1

    @property
    def chances(self) -> dict[str, Limits]:
        """The limits of each sensitivity and then of the share present at entry, by the term's name."""
        by_kind = {f"sensitivity_{name}": limits for name, limits in self.kinds}
        return (by_kind or {"sensitivity": self.sensitivity}) | {"present_at_entry": self.present_at_entry}

    @property
    def estimated_chances(self) -> dict[str, Limits]:
        return {name: (low, high) for name, (low, high) in self.chances.items() if low < high}

    @property
    def estimates_sensitivity(self) -> bool:
        return any(name != "present_at_entry" for name in self.estimated_chances)

    @property
    def tests_can_miss(self) -> bool:
        return any(low < 1 for low, _ in list(self.chances.values())[:-1])

    @property
    def hides_onsets(self) -> bool:
        """Whether a patient can have the event at, or just after, a negative test."""
        return self.tests_can_miss or self.present_at_entry[1] > 0

    def to_dict(self) -> dict[str, Any]:
        """The model file's content, which `load_spec` accepts too."""
        covariates = ([entry.to_dict() for entry in listed] for listed in self.hazard_covariates_by_cause)
        knots = self.knots if isinstance(self.knots, str) else list(self.knots)
        points = {} if self.points == POINTS_IN_A_SPAN else {"points": self.points}
        content = {
            "priors": self.priors.to_dict(),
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
        return content | ({"tests": tests} if tests else {})
