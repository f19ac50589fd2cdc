"""A model file made concrete by a cohort's knots and levels: the one source of every design matrix."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from icjm_utils.cohort.settings import key
from icjm_utils.model.basis import DEGREE, baseline_spline, natural_spline, polynomial
from icjm_utils.model.families import transform
from icjm_utils.model.spec import CAUSES, Covariate, Marker, Spec
from icjm_utils.model.spec_file import load_spec


class Term(NamedTuple):
    """A column made from a covariate: its value, or whether it has one level. With no covariate, ones."""

    name: str
    covariate: Covariate | None = None
    level: str | None = None

    def column(self, values: Mapping[str, np.ndarray], n: int) -> np.ndarray:
        if self.covariate is None:
            return np.ones(n)
        given = values[key(self.covariate.column)]
        if self.level is not None:
            return given == self.level
        return (transform(self.covariate.transform, given) - self.covariate.center) ** self.covariate.power


class FixedTerm(NamedTuple):
    """An entry of beta, and the patient's coefficient whose mean it moves."""

    marker: str
    name: str
    coefficient: int
    source: Term


@dataclass(frozen=True)
class Design:
    """What a fit keeps of its training cohort.

    `time_knots` is by marker and `levels` gives each text column's levels with their shares. `spread` has
    the mean and SD of each number column on the scale that the model uses (its first use, if it has
    several). The rest describes the cohort for the simulator and the figures.
    """

    spec: Spec
    time_knots: Mapping[str, tuple[float, ...]]
    hazard_knots: tuple[float, ...]
    levels: Mapping[str, Mapping[str, float]]
    spread: Mapping[str, tuple[float, float]]
    n_causes: int = 2
    # A number column of two values: the lower, the higher, and the share with the higher.
    two_valued: Mapping[str, tuple[float, float, float]] = field(default_factory=dict)
    limits: Mapping[str, float] = field(default_factory=dict)  # a marker's usual detection limit
    exact_events: bool = False
    event_names: tuple[str, str] = ("progression", "treatment")
    cohort_digest: str = ""  # of the training data; published and older fits have none

    @property
    def n_splines(self) -> int:
        """Of a baseline hazard: 12 in a new fit, and any number in a published one."""
        return len(self.hazard_knots) + DEGREE - 1

    @property
    def causes(self) -> tuple[str, ...]:
        return CAUSES[: self.n_causes]

    @cached_property
    def blocks(self) -> tuple[slice, ...]:
        """Each marker's share of a patient's Q coefficients: an intercept, then the time terms."""
        ends = np.cumsum([0] + [marker.time_terms + 1 for marker in self.spec.markers]).tolist()
        return tuple(map(slice, ends[:-1], ends[1:]))

    @property
    def n_coefficients(self) -> int:
        return self.blocks[-1].stop

    @cached_property
    def random(self) -> np.ndarray:
        """The q coefficients that have a random effect."""
        return np.flatnonzero(
            [
                k == 0 or marker.random_time
                for marker in self.spec.markers
                for k in range(marker.time_terms + 1)
            ]
        )

    @cached_property
    def effect_to_coefficient(self) -> np.ndarray:
        """Zeros and ones, shape (q, Q)."""
        return np.eye(self.n_coefficients)[self.random]

    @property
    def n_effects(self) -> int:
        return len(self.random)

    def _terms(self, covariate: Covariate) -> list[Term]:
        levels = list(self.levels.get(key(covariate.column), ()))
        if not levels:
            return [Term(covariate.name, covariate)]
        reference = key(covariate.reference or levels[0])
        return [
            Term(f"{covariate.column}[{level}]", covariate, level)
            for level in levels
            if key(level) != reference
        ]

    @cached_property
    def fixed_terms(self) -> list[FixedTerm]:
        terms = []
        for marker, block in zip(self.spec.markers, self.blocks, strict=True):
            names = ["intercept", *(f"time_{k + 1}" for k in range(marker.time_terms))]
            terms += [
                FixedTerm(marker.name, name, block.start + k, Term(name)) for k, name in enumerate(names)
            ]
            for covariate in marker.covariates:
                for term in self._terms(covariate):
                    terms.append(FixedTerm(marker.name, term.name, block.start, term))
                    for k in range(1, len(names) if covariate.over_time else 0):
                        terms.append(FixedTerm(marker.name, f"{term.name}:{names[k]}", block.start + k, term))
        return terms

    @cached_property
    def fixed_to_coefficient(self) -> np.ndarray:
        """Zeros and ones, shape (fixed terms, Q)."""
        return np.eye(self.n_coefficients)[[term.coefficient for term in self.fixed_terms]]

    @cached_property
    def hazard_covariates(self) -> list[Term]:
        return [term for covariate in self.spec.hazard_covariates for term in self._terms(covariate)]

    @cached_property
    def associations(self) -> list[tuple[Marker, slice, str]]:
        pairs = zip(self.spec.markers, self.blocks, strict=True)
        return [(marker, block, kind) for marker, block in pairs for kind in marker.association]

    @cached_property
    def hazard_terms(self) -> list[str]:
        """The names of gamma's entries, then of alpha's."""
        associations = [f"{marker.name}:{kind}" for marker, _, kind in self.associations]
        return [term.name for term in self.hazard_covariates] + associations

    @property
    def n_hazard_covariates(self) -> int:
        return len(self.hazard_covariates)

    @cached_property
    def in_hazard(self) -> np.ndarray:
        """Whether each cause has each term, shape (causes, hazard terms). The others' coefficients are 0."""
        rows = [
            [term.covariate in self.spec.hazard_covariates_by_cause[k] for term in self.hazard_covariates]
            + [kind in marker.association_by_cause[k] for marker, _, kind in self.associations]
            for k in range(self.n_causes)
        ]
        return np.array(rows, dtype=bool)

    @cached_property
    def with_sigma(self) -> list[str]:
        return [marker.name for marker in self.spec.markers if marker.has_sigma]

    @cached_property
    def sigma_of_coefficient(self) -> np.ndarray:
        """The place in sigma of each coefficient's marker, or -1 if the marker is not continuous."""
        places = [self.with_sigma.index(m.name) if m.continuous else -1 for m in self.spec.markers]
        return np.repeat(places, [marker.time_terms + 1 for marker in self.spec.markers])

    def covariate_matrices(self, values: Mapping[str, np.ndarray], n: int) -> tuple[np.ndarray, np.ndarray]:
        """What multiplies beta, shape (n, fixed terms), and what multiplies gamma, shape (n, terms)."""

        def matrix(terms: list[Term]) -> np.ndarray:
            return np.array([term.column(values, n) for term in terms], dtype=float).reshape(len(terms), n).T

        return matrix([term.source for term in self.fixed_terms]), matrix(self.hazard_covariates)

    def time_basis(self, marker: Marker, times: np.ndarray, derivative: int = 0) -> np.ndarray:
        """Rows that turn a patient's coefficients for this marker into m(t). Shape (..., 1 + time terms).

        With `derivative` 1 they give m'(t), and with -1 the integral of m from 0 to t.
        """
        if marker.basis == "polynomial":
            terms = polynomial(times, marker.time_terms, derivative)
        else:
            terms = natural_spline(times, self.time_knots[marker.name], derivative)
        intercept = times if derivative == -1 else np.full(times.shape, 1.0 - derivative)
        return np.concatenate([intercept[..., None], terms], axis=-1)

    def baseline_basis(self, times: np.ndarray) -> np.ndarray:
        return baseline_spline(times, self.hazard_knots)

    def to_dict(self) -> dict[str, Any]:
        values = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        return values | {"spec": self.spec.to_dict()}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Self:
        """Version 1 of the stored formats has the first five fields, and always the paper's priors."""
        values = dict(stored)
        values["spec"] = load_spec({"priors": "paper", **stored["spec"]})
        for name in {"time_knots", "spread", "two_valued"} & set(values):
            values[name] = {column: tuple(numbers) for column, numbers in values[name].items()}
        for name in {"hazard_knots", "event_names"} & set(values):
            values[name] = tuple(values[name])
        return cls(**values)
