"""Reading a model file, with every fault in it reported at once."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from icjm_utils.cohort.column_types import as_text
from icjm_utils.cohort.records import OUTCOME_COLUMNS
from icjm_utils.cohort.settings import key
from icjm_utils.cohort.times import MAX_YEARS, checked_times
from icjm_utils.errors import InputError, Problems, one_of, quoted
from icjm_utils.files import RESOURCES, PathLike, read_yaml
from icjm_utils.model.spec import (
    ASSOCIATIONS,
    CAUSES,
    CONTINUOUS,
    FAMILIES,
    POINTS_IN_A_SPAN,
    SIZE_KEY,
    TRANSFORMS,
    ByCause,
    Covariate,
    Limits,
    Marker,
    Priors,
    Spec,
)

PACKAGED = ("icjm1", "icjm2")
MAX_EFFECTS = 40
MAX_COVARIATES = 100

type SpecLike = PathLike | Mapping[str, Any] | Spec


class _Reader:
    """Reads each part, putting a harmless value in place of a faulty one so that all faults are found."""

    def __init__(self, source: str) -> None:
        self.source, self.problems = source, Problems()

    def fault(self, where: str, fault: str, remedy: str) -> None:
        self.problems.add(self.source, f"{where} {fault}", remedy)

    def mapping(self, value: Any, where: str, keys: Sequence[str]) -> dict[str, Any]:
        if not isinstance(value, Mapping | None):
            self.fault(where, f"is {quoted(value)}", f"Give keys and values ({', '.join(keys)}).")
            return {}
        for name in value or {}:
            if name not in keys:
                self.fault(where, f"has the unknown key {quoted(name)}", one_of(name, keys))
        return {name: entry for name, entry in (value or {}).items() if entry is not None}

    def items(self, value: Any, where: str) -> list[Any]:
        if isinstance(value, list | tuple) and len(value) > MAX_COVARIATES:
            self.fault(where, f"has {len(value)} entries", f"The limit is {MAX_COVARIATES}.")
            return []
        return list(value) if isinstance(value, list | tuple) else [value]

    def choice(self, value: Any, where: str, choices: Sequence[str]) -> str:
        if isinstance(value, str) and value in choices:
            return value
        self.fault(where, "is missing" if value is None else f"is {quoted(value)}", one_of(value, choices))
        return choices[0]

    def number(self, value: Any, where: str, low: float, high: float, whole: bool = False) -> float:
        try:
            number = float(value)
        except (TypeError, ValueError):
            number = math.nan
        if low <= number <= high and (number.is_integer() or not whole):
            return number
        remedy = f"Give a {'whole ' * whole}number from {low:g} to {high:g}."
        self.fault(where, "is missing" if value is None else f"is {quoted(value)}", remedy)
        return max(low, 1)

    def column(self, value: Any, where: str) -> str:
        if not isinstance(value, str) or key(value) in ("", "time", "observed_from", *OUTCOME_COLUMNS):
            remedy = "Name a column other than the id, the times and the status."
            self.fault(where, "is missing" if value is None else f"is {quoted(value)}", remedy)
            return ""
        return value

    def flag(self, value: Any, where: str) -> bool:
        word = key(value)
        if word not in ("true", "yes", "false", "no"):
            self.fault(where, f"is {quoted(value)}", "Write true or false.")
        return word in ("true", "yes")

    def by_cause[Entry](
        self, value: Any, where: str, read: Callable[[Any, str], tuple[Entry, ...]]
    ) -> ByCause[Entry]:
        """One list for both causes, or a list under each cause's name."""
        if not isinstance(value, Mapping) or "column" in value:
            return (both := read(value, where)), both
        lists = self.mapping(value, where, CAUSES)
        primary, competing = (read(lists.get(cause, []), f"{where}.{cause}") for cause in CAUSES)
        return primary, competing

    def covariates(self, value: Any, where: str) -> tuple[Covariate, ...]:
        keys = ["column", "transform", "center", "reference", "over_time", "power", "changes"]
        found: list[Covariate] = []
        for item in self.items(value, where):
            entry = self.mapping({"column": item} if isinstance(item, str) else item, where, keys)
            covariate = Covariate(
                self.column(entry.get("column"), f"{where}.column"),
                self.choice(entry.get("transform", "none"), f"{where}.transform", TRANSFORMS),
                self.number(entry.get("center", 0), f"{where}.center", -1e12, 1e12),
                as_text(entry["reference"]) if "reference" in entry else None,
                self.flag(entry.get("over_time", False), f"{where}.over_time"),
                int(self.number(entry.get("power", 1), f"{where}.power", 1, 4, whole=True)),
                self.flag(entry.get("changes", False), f"{where}.changes"),
            )
            if covariate.column and key(covariate.name) in [key(other.name) for other in found]:
                self.fault(where, f"has {quoted(covariate.column)} twice", "List it once.")
            found.append(covariate)
        return tuple(found)

    def associations(self, value: Any, where: str) -> tuple[str, ...]:
        return tuple(
            dict.fromkeys(self.choice(item, where, ASSOCIATIONS) for item in self.items(value, where))
        )

    def time(self, value: Any, where: str) -> tuple[str, int, bool]:
        time = self.mapping(value, where, ("basis", *SIZE_KEY.values(), "random"))
        basis, terms = self.choice(time.get("basis"), f"{where}.basis", list(SIZE_KEY)), 1
        if time.get("basis") == basis:
            size, (low, high) = SIZE_KEY[basis], (0, 4) if basis == "polynomial" else (1, 10)
            self.mapping(time, where, ("basis", size, "random"))
            terms = int(self.number(time.get(size), f"{where}.{size}", low, high, whole=True))
        return basis, terms, self.flag(time.get("random", True), f"{where}.random")

    def marker(self, name: Any, value: Any) -> Marker:
        where = f"markers.{name}"
        keys = ("family", "df", "trials", "transform", "time", "covariates", "association")
        entry = self.mapping(value, where, keys)
        if key(name) in (*CAUSES, "effects"):
            self.fault(where, "has the name of another part of the model", "Rename it under `columns`.")
        family = self.choice(entry.get("family"), f"{where}.family", FAMILIES)
        transform = self.choice(entry.get("transform", "none"), f"{where}.transform", TRANSFORMS)
        for option, owner in (("df", "student_t"), ("trials", "binomial")):
            if option in entry and family != owner and entry.get("family") == family:
                self.fault(f"{where}.{option}", f"applies only to the family {owner}", "Delete it.")
        if family not in CONTINUOUS and transform != "none":
            self.fault(f"{where}.transform", "does not apply to counts", "Delete it.")
        marker = Marker(
            self.column(name, "a marker's name"),
            family,
            self.number(entry.get("df", 3), f"{where}.df", 1, 1000) if family == "student_t" else None,
            self.column(entry["trials"], f"{where}.trials") if "trials" in entry else None,
            transform,
            *self.time(entry.get("time"), f"{where}.time"),
            self.covariates(entry.get("covariates", []), f"{where}.covariates"),
            self.by_cause(entry.get("association", ["value"]), f"{where}.association", self.associations),
        )
        moving = [kind for kind in marker.association if kind in ("yearly_change", "slope")]
        moving += ["over_time" for covariate in marker.covariates if covariate.over_time]
        if marker.time_terms == 0 and moving:
            self.fault(where, f"has {moving[0]}, but the marker is flat", "Raise the degree.")
        return marker

    def knots(self, value: Any) -> str | tuple[float, ...]:
        where = "hazard.knots"
        if not isinstance(value, list | tuple):
            return self.choice(value, where, ("quantile", "even"))
        knots = tuple(self.number(knot, where, 1e-5, MAX_YEARS) for knot in self.items(value, where))
        if list(knots) != sorted(set(knots)):
            self.fault(where, f"is {quoted(value)}", "List the years in increasing order, each once.")
        return knots

    def priors(self, value: Any) -> Priors:
        keys, default = ("units", "hazard_ratio_sd", "smoothing"), Priors()
        entry = self.mapping({"units": value} if isinstance(value, str) else value, "priors", keys)
        gamma = self.mapping(entry.get("smoothing"), "priors.smoothing", ("shape", "rate"))
        shape, rate = (
            self.number(gamma.get(name, usual), f"priors.smoothing.{name}", 1e-3, 1e6)
            for name, usual in zip(("shape", "rate"), default.smoothing, strict=True)
        )
        sd = entry.get("hazard_ratio_sd", default.hazard_ratio_sd)
        return Priors(
            self.choice(entry.get("units", default.units), "priors", ("scaled", "paper")),
            self.number(sd, "priors.hazard_ratio_sd", 1e-3, 1e3),
            (shape, rate),
        )

    def chance(self, value: Any, where: str, least: float, most: float) -> Limits:
        if not isinstance(value, Mapping):
            return (known := self.number(value, where, least, most)), known
        limits = self.items(self.mapping(value, where, ("between",)).get("between", []), f"{where}.between")
        limits = [self.number(limit, f"{where}.between", 0, 1) for limit in limits]
        if len(limits) != 2 or limits[0] >= limits[1]:
            self.fault(f"{where}.between", "is not a range", "Give a lower and a higher limit: [0.6, 0.9].")
            return most, most
        return limits[0], limits[1]

    def tests(self, value: Any) -> dict[str, Any]:
        """The fields of a `Spec` that describe the tests."""
        tests = self.mapping(value, "tests", ("sensitivity", "present_at_entry"))
        share = self.chance(tests.get("present_at_entry", 0), "tests.present_at_entry", 0, 0.999)
        given, where = tests.get("sensitivity", 1), "tests.sensitivity"
        if not isinstance(given, Mapping) or set(given) <= {"between"}:
            return {"sensitivity": self.chance(given, where, 0.01, 1), "present_at_entry": share}
        kinds = {key(name): self.chance(entry, f"{where}.{name}", 0.01, 1) for name, entry in given.items()}
        if len(kinds) < len(given) or any(re.fullmatch(r"|between|.*[/:].*|.*__", name) for name in kinds):
            self.fault(where, f"has the kinds {quoted(list(given))}", "Give each a plain name of its own.")
        return {"kinds": tuple(kinds.items()), "present_at_entry": share}

    def spec(self, value: Any) -> Spec:
        content = self.mapping(value, "the file", ("markers", "hazard", "priors", "tests"))
        named = content.get("markers")
        if not isinstance(named, Mapping) or not 0 < len(named) <= MAX_EFFECTS:
            self.fault("markers", "is missing or not a set of names", f"Describe 1 to {MAX_EFFECTS} markers.")
            named = {}
        if len(set(map(key, named))) < len(named):
            self.fault("markers", "has a name twice", "Give each marker its own column.")
        markers = tuple(self.marker(name, entry) for name, entry in named.items())
        if (effects := sum(1 + marker.time_terms * marker.random_time for marker in markers)) > MAX_EFFECTS:
            self.fault("markers", f"has {effects} random effects", f"The limit is {MAX_EFFECTS}.")
        hazard = self.mapping(content.get("hazard"), "hazard", ("covariates", "knots", "points"))
        spec = Spec(
            markers,
            self.by_cause(hazard.get("covariates", []), "hazard.covariates", self.covariates),
            self.knots(hazard.get("knots", "quantile")),
            self.priors(content.get("priors")),
            points=int(self.number(hazard.get("points", POINTS_IN_A_SPAN), "hazard.points", 2, 32, True)),
            **self.tests(content.get("tests")),
        )
        forms = {replace(covariate, over_time=False) for covariate in spec.hazard_covariates}
        names = [key(covariate.name) for covariate in forms]
        for name in {name for name in names if name and names.count(name) > 1}:
            self.fault(
                "hazard.covariates", f"has {quoted(name)} in two forms", "Write it alike for both causes."
            )
        self.problems.raise_any()
        return spec


def with_known_tests(spec: Spec, sensitivity: Any, present_at_entry: Any) -> tuple[Spec, str]:
    """The model with those of the two that are given, and the change in words."""
    given = {"sensitivity": sensitivity, "present_at_entry": present_at_entry}
    given = {name: value for name, value in given.items() if value is not None}
    content = spec.to_dict()
    changed = _Reader("assuming").spec(content | {"tests": content.get("tests", {}) | given})
    assumed = {name: limits for name, limits in changed.chances.items() if name.startswith(tuple(given))}
    if not assumed or any(low < high for low, high in assumed.values()):
        raise InputError("Give assuming a known sensitivity or present_at_entry. A prior needs a new fit.")
    return changed, ", ".join(f"{name.replace('_', ' ')} {low:g}" for name, (low, _) in assumed.items())


def with_knots(spec: Spec, knots: Any) -> Spec:
    content = spec.to_dict()
    listed = checked_times("knots", knots, fewest=0).tolist()
    return _Reader("recalibrate").spec(content | {"hazard": content["hazard"] | {"knots": listed}})


def load_spec(source: SpecLike) -> Spec:
    """Read a model: its markers, how each moves in time, and how they enter the hazards.

    Parameters
    ----------
    source : str, path or dict
        "icjm1" or "icjm2" for the paper's models, the path of a YAML file, or such a file's content. Its keys
        are `markers`, `hazard`, `priors` and `tests`, which docs/model.md describes.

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
        return _Reader("the model").spec(source)
    path = RESOURCES / f"{source}.yml" if source in PACKAGED else Path(str(source)).expanduser()
    if not path.is_file():
        raise InputError(f"There is no model file {quoted(str(source))}. Give icjm1, icjm2 or a file's path.")
    return _Reader(path.name).spec(read_yaml(path))
