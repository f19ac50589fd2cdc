"""A model file made concrete by a cohort's knots and levels: the one source of every design matrix."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Self

import numpy as np

from icjm_utils.cohort.settings import key
from icjm_utils.model.basis import baseline_spline, natural_spline
from icjm_utils.model.spec import Covariate, Marker, Spec, load_spec

# A value must lie above this for the transform to be finite.
DOMAIN_ABOVE = {"none": -np.inf, "log": 0.0, "log2p1": -1.0}


def transform(name: str, values: np.ndarray) -> np.ndarray:
    return np.log(values) if name == "log" else np.log2(values + 1) if name == "log2p1" else values


def untransform(name: str, values: np.ndarray) -> np.ndarray:
    return np.exp(values) if name == "log" else np.exp2(values) - 1 if name == "log2p1" else values


@dataclass(frozen=True)
class Design:
    """`time_knots` is by marker and `levels` gives each text column's levels with their shares.

    `spread` has the training mean and SD of each number column on the scale that the model uses
    (its first use, if it has several).
    """

    spec: Spec
    time_knots: Mapping[str, tuple[float, ...]]
    hazard_knots: tuple[float, ...]
    levels: Mapping[str, Mapping[str, float]]
    spread: Mapping[str, tuple[float, float]]

    @cached_property
    def blocks(self) -> tuple[slice, ...]:
        """Each marker's share of a patient's q coefficients: an intercept, then the time terms."""
        ends = np.cumsum([0] + [marker.time_terms + 1 for marker in self.spec.markers]).tolist()
        return tuple(map(slice, ends[:-1], ends[1:]))

    @property
    def n_effects(self) -> int:
        return self.blocks[-1].stop

    def _covariate_terms(self, covariates: tuple[Covariate, ...]) -> list[str]:
        terms = []
        for covariate in covariates:
            levels = list(self.levels.get(key(covariate.column), ()))
            terms += (
                [f"{covariate.column}[{level}]" for level in levels[1:]] if levels else [covariate.column]
            )
        return terms

    @cached_property
    def fixed_terms(self) -> list[tuple[str, str, int]]:
        """For each entry of beta: its marker, its name, and the patient's coefficient whose mean it moves."""
        terms = []
        for marker, block in zip(self.spec.markers, self.blocks, strict=True):
            names = ["intercept", *(f"time_{k + 1}" for k in range(marker.time_terms))]
            terms += [(marker.name, name, block.start + k) for k, name in enumerate(names)]
            terms += [(marker.name, name, block.start) for name in self._covariate_terms(marker.covariates)]
        return terms

    @cached_property
    def fixed_to_effect(self) -> np.ndarray:
        """Zeros and ones, shape (fixed terms, q)."""
        return np.eye(self.n_effects)[[effect for _, _, effect in self.fixed_terms]]

    @cached_property
    def hazard_terms(self) -> list[str]:
        """The names of gamma's entries, then of alpha's."""
        associations = [
            f"{marker.name}:{kind}" for marker in self.spec.markers for kind in marker.association
        ]
        return self._covariate_terms(self.spec.hazard_covariates) + associations

    @cached_property
    def n_hazard_covariates(self) -> int:
        return len(self._covariate_terms(self.spec.hazard_covariates))

    @cached_property
    def continuous(self) -> list[str]:
        """The markers that have a residual scale."""
        return [marker.name for marker in self.spec.markers if marker.family != "binomial"]

    def _covariate_matrix(
        self, covariates: tuple[Covariate, ...], values: Mapping[str, np.ndarray], n: int
    ) -> np.ndarray:
        columns = []
        for covariate in covariates:
            name = key(covariate.column)
            if name in self.levels:
                columns += [values[name] == level for level in list(self.levels[name])[1:]]
            else:
                columns.append(transform(covariate.transform, values[name]) - covariate.center)
        return np.array(columns, dtype=float).reshape(len(columns), n).T

    def covariate_matrices(self, values: Mapping[str, np.ndarray], n: int) -> tuple[np.ndarray, np.ndarray]:
        """What multiplies beta, shape (n, fixed terms), and what multiplies gamma, shape (n, terms)."""
        fixed = []
        for marker in self.spec.markers:
            fixed += [
                np.ones((n, marker.time_terms + 1)),
                self._covariate_matrix(marker.covariates, values, n),
            ]
        return np.hstack(fixed), self._covariate_matrix(self.spec.hazard_covariates, values, n)

    def time_basis(self, marker: Marker, times: np.ndarray) -> np.ndarray:
        """Rows that turn a patient's coefficients for this marker into m(t). Shape (..., 1 + time terms)."""
        if marker.basis == "polynomial":
            return times[..., None] ** np.arange(marker.time_terms + 1)
        splines = natural_spline(times, self.time_knots[marker.name])
        return np.concatenate([np.ones((*times.shape, 1)), splines], axis=-1)

    def baseline_basis(self, times: np.ndarray) -> np.ndarray:
        return baseline_spline(times, self.hazard_knots)

    def association_basis(self, times: np.ndarray) -> np.ndarray:
        """Turns a patient's coefficients into each m(t) and m(t) - m(t - 1). Shape (..., q, A)."""
        basis = np.zeros((*times.shape, self.n_effects, len(self.hazard_terms) - self.n_hazard_covariates))
        term = 0
        for marker, block in zip(self.spec.markers, self.blocks, strict=True):
            value = self.time_basis(marker, times)
            for kind in marker.association:
                basis[..., block, term] = (
                    value if kind == "value" else value - self.time_basis(marker, times - 1)
                )
                term += 1
        return basis

    def to_dict(self) -> dict[str, Any]:
        return {entry.name: getattr(self, entry.name) for entry in fields(self)} | {
            "spec": self.spec.to_dict()
        }

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Self:
        return cls(
            load_spec(dict(stored["spec"])),
            {name: tuple(knots) for name, knots in stored["time_knots"].items()},
            tuple(stored["hazard_knots"]),
            stored["levels"],
            {name: (mean, sd) for name, (mean, sd) in stored["spread"].items()},
        )
