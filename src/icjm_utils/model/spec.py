"""A model as its file describes it: the markers, how each moves in time, and how they enter the hazards."""

from dataclasses import dataclass
from typing import Any

CONTINUOUS = ("gaussian", "student_t")
FAMILIES = (*CONTINUOUS, "binomial", "poisson", "negative_binomial")
TRANSFORMS = ("none", "log", "log2p1", "sqrt")
ASSOCIATIONS = ("value", "yearly_change", "slope", "average")
CAUSES = ("primary", "competing")
SIZE_KEY = {"natural_spline": "df", "polynomial": "degree"}

type ByCause[Entry] = tuple[tuple[Entry, ...], tuple[Entry, ...]]


def _either[Entry](by_cause: ByCause[Entry]) -> tuple[Entry, ...]:
    return tuple(dict.fromkeys([*by_cause[0], *by_cause[1]]))


def _listed(primary: list[Any], competing: list[Any]) -> Any:
    return primary if primary == competing else {"primary": primary, "competing": competing}


@dataclass(frozen=True)
class Covariate:
    """Enters as transform(column) - center; a text column enters as contrasts with its reference level."""

    column: str
    transform: str = "none"
    center: float = 0.0
    reference: str | None = None
    over_time: bool = False

    def to_dict(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None and value is not False}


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
    knots: str = "quantile"
    priors: Priors = Priors()
    sensitivity: tuple[float, float] = (1.0, 1.0)  # a uniform prior's limits, equal if it is known

    @property
    def hazard_covariates(self) -> tuple[Covariate, ...]:
        return _either(self.hazard_covariates_by_cause)

    @property
    def covariates(self) -> tuple[Covariate, ...]:
        return (*(entry for marker in self.markers for entry in marker.covariates), *self.hazard_covariates)

    @property
    def tests_can_miss(self) -> bool:
        return self.sensitivity[0] < 1

    @property
    def estimates_sensitivity(self) -> bool:
        return self.sensitivity[0] < self.sensitivity[1]

    def to_dict(self) -> dict[str, Any]:
        """The model file's content, which `load_spec` accepts too."""
        covariates = ([entry.to_dict() for entry in listed] for listed in self.hazard_covariates_by_cause)
        content = {
            "priors": self.priors.to_dict(),
            "markers": {marker.name: marker.to_dict() for marker in self.markers},
            "hazard": {"covariates": _listed(*covariates), "knots": self.knots},
        }
        if self.estimates_sensitivity:
            content["tests"] = {"sensitivity": {"between": list(self.sensitivity)}}
        elif self.tests_can_miss:
            content["tests"] = {"sensitivity": self.sensitivity[0]}
        return content
