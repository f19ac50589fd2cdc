"""The model file: which markers there are, how each moves in time, and how they enter the hazards."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from icjm_utils.cohort.records import OUTCOME_COLUMNS
from icjm_utils.cohort.settings import key
from icjm_utils.errors import InputError, Problems, one_of, quoted
from icjm_utils.files import RESOURCES, PathLike, read_yaml

FAMILIES = ("gaussian", "student_t", "binomial")
TRANSFORMS = ("none", "log", "log2p1")
ASSOCIATIONS = ("value", "yearly_change")
CAUSES = ("primary", "competing")
SIZE_KEY = {"natural_spline": "df", "polynomial": "degree"}
PACKAGED = ("icjm1", "icjm2")
MAX_EFFECTS = 40
MAX_COVARIATES = 100


@dataclass(frozen=True)
class Covariate:
    """Enters as transform(column) - center; a text column enters as contrasts with its first level."""

    column: str
    transform: str = "none"
    center: float = 0.0


@dataclass(frozen=True)
class Marker:
    name: str
    family: str
    df: float | None
    trials: str | None
    transform: str
    basis: str
    time_terms: int
    covariates: tuple[Covariate, ...]
    association: tuple[str, ...]


@dataclass(frozen=True)
class Spec:
    markers: tuple[Marker, ...]
    hazard_covariates: tuple[Covariate, ...]

    @property
    def covariates(self) -> tuple[Covariate, ...]:
        return (*(entry for marker in self.markers for entry in marker.covariates), *self.hazard_covariates)

    def to_dict(self) -> dict[str, Any]:
        """The model file's content, which `load_spec` accepts too."""
        markers = {}
        for marker in self.markers:
            entry = {"family": marker.family, "df": marker.df, "trials": marker.trials}
            markers[marker.name] = {name: value for name, value in entry.items() if value is not None} | {
                "transform": marker.transform,
                "time": {"basis": marker.basis, SIZE_KEY[marker.basis]: marker.time_terms},
                "covariates": [dict(vars(covariate)) for covariate in marker.covariates],
                "association": list(marker.association),
            }
        hazard = {"covariates": [dict(vars(covariate)) for covariate in self.hazard_covariates]}
        return {"markers": markers, "hazard": hazard}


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
        if not isinstance(value, str) or key(value) in ("", "time", *OUTCOME_COLUMNS):
            remedy = "Name a column other than the id, the times and the status."
            self.fault(where, "is missing" if value is None else f"is {quoted(value)}", remedy)
            return ""
        return value

    def covariates(self, value: Any, where: str) -> tuple[Covariate, ...]:
        found: list[Covariate] = []
        for item in self.items(value, where):
            entry = {"column": item} if isinstance(item, str) else item
            entry = self.mapping(entry, where, ("column", "transform", "center"))
            covariate = Covariate(
                self.column(entry.get("column"), f"{where}.column"),
                self.choice(entry.get("transform", "none"), f"{where}.transform", TRANSFORMS),
                self.number(entry.get("center", 0), f"{where}.center", -1e12, 1e12),
            )
            if covariate.column and key(covariate.column) in [key(other.column) for other in found]:
                self.fault(where, f"has {quoted(covariate.column)} twice", "List it once.")
            found.append(covariate)
        return tuple(found)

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
        if family == "binomial" and transform != "none":
            self.fault(f"{where}.transform", "does not apply to counts", "Delete it.")
        time = self.mapping(entry.get("time"), f"{where}.time", ("basis", *SIZE_KEY.values()))
        basis = self.choice(time.get("basis"), f"{where}.time.basis", list(SIZE_KEY))
        terms = 1
        if time.get("basis") == basis:
            size, (low, high) = SIZE_KEY[basis], (0, 4) if basis == "polynomial" else (1, 10)
            self.mapping(time, f"{where}.time", ("basis", size))
            terms = int(self.number(time.get(size), f"{where}.time.{size}", low, high, whole=True))
        listed = self.items(entry.get("association", ["value"]), f"{where}.association")
        association = [self.choice(item, f"{where}.association", ASSOCIATIONS) for item in listed]
        if terms == 0 and "yearly_change" in association:
            self.fault(
                f"{where}.association", "has yearly_change, but the marker is flat", "Raise the degree."
            )
        return Marker(
            name=self.column(name, "a marker's name"),
            family=family,
            df=self.number(entry.get("df", 3), f"{where}.df", 1, 1000) if family == "student_t" else None,
            trials=self.column(entry.get("trials"), f"{where}.trials") if family == "binomial" else None,
            transform=transform,
            basis=basis,
            time_terms=terms,
            covariates=self.covariates(entry.get("covariates", []), f"{where}.covariates"),
            association=tuple(dict.fromkeys(association)),
        )

    def spec(self, value: Any) -> Spec:
        content = self.mapping(value, "the file", ("markers", "hazard"))
        named = content.get("markers")
        if not isinstance(named, Mapping) or not 0 < len(named) <= MAX_EFFECTS:
            self.fault("markers", "is missing or not a set of names", f"Describe 1 to {MAX_EFFECTS} markers.")
            named = {}
        if len(set(map(key, named))) < len(named):
            self.fault("markers", "has a name twice", "Give each marker its own column.")
        markers = tuple(self.marker(name, entry) for name, entry in named.items())
        if (effects := sum(marker.time_terms + 1 for marker in markers)) > MAX_EFFECTS:
            self.fault("markers", f"has {effects} random effects", f"The limit is {MAX_EFFECTS}.")
        hazard = self.mapping(content.get("hazard"), "hazard", ("covariates",))
        spec = Spec(markers, self.covariates(hazard.get("covariates", []), "hazard.covariates"))
        self.problems.raise_any()
        return spec


def load_spec(source: PathLike | Mapping[str, Any] | Spec) -> Spec:
    """A model from "icjm1", "icjm2", a YAML file's path or its content as a dict. See docs/model.md."""
    if isinstance(source, Spec):
        return source
    if isinstance(source, Mapping):
        return _Reader("the model").spec(source)
    path = RESOURCES / f"{source}.yml" if source in PACKAGED else Path(str(source)).expanduser()
    if not path.is_file():
        raise InputError(f"There is no model file {quoted(str(source))}. Give icjm1, icjm2 or a file's path.")
    return _Reader(path.name).spec(read_yaml(path))
