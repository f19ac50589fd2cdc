"""Draws of the population parameters, and the hazards that they give a patient."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from icjm_utils.model.design import Design
from icjm_utils.model.hazard import HazardDesign, hazard_design
from icjm_utils.model.steps import Steps

VARIABLES = ("beta", "sigma", "covariance", "baseline", "log_hazard_ratio", "chances")
PARTICLES_AT_ONCE = 32_768  # patients times D times M, so that the arrays stay small
MAX_LOG_HAZARD = 70.0  # the event is certain long before this; the cap keeps sums finite


@dataclass(frozen=True)
class Parameters:
    """D draws of the paper's theta. Cause 0 is the primary event and cause 1 the competing one.

    A patient's *coefficients* are his fixed and random effects added up, beta + u_i in equations 1 and 2.
    They have shape (n, D, Q, M), with M values for each patient and draw.
    """

    design: Design
    beta: np.ndarray  # (D, fixed terms)
    sigma: np.ndarray  # (D, markers that have one)
    covariance: np.ndarray  # (D, q, q), Omega
    baseline: np.ndarray  # (D, causes, splines), gamma_h0
    log_hazard_ratio: np.ndarray  # (D, causes, hazard terms), gamma then alpha
    chances: np.ndarray  # (D, V): each kind of test's sensitivity, then the share present at entry

    def __len__(self) -> int:
        return len(self.beta)

    def take(self, draws: Any) -> Self:
        return replace(self, **{name: getattr(self, name)[draws] for name in VARIABLES})

    def thin(self, at_most: int) -> Self:
        """Evenly spaced draws, and so an equal share from each chain."""
        count = min(at_most, len(self))
        return self.take(((np.arange(count) + 0.5) * len(self) / count).astype(int))

    def exactly(self, count: int) -> Self:
        """As `thin`, but a fit with fewer draws has each used several times."""
        some = self.thin(count)
        return some.take(np.arange(count) % len(some))

    def mean(self) -> Self:
        return replace(self, **{name: getattr(self, name).mean(axis=0, keepdims=True) for name in VARIABLES})

    def to_dict(self) -> dict[str, Any]:
        return {"design": self.design.to_dict()} | {name: getattr(self, name).tolist() for name in VARIABLES}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Self:
        if "chances" not in stored:  # earlier releases stored one sensitivity, or none
            sensitivity = stored.get("sensitivity", np.ones(len(stored["beta"])))
            stored = {**stored, "chances": [[value, 0.0] for value in sensitivity]}
        return cls(Design.from_dict(stored["design"]), *(np.array(stored[name]) for name in VARIABLES))

    def sensitivity(self, kind: int = 0) -> float:
        """What plans take a test's sensitivity to be: the posterior mean."""
        return float(self.chances[:, kind].mean())

    def scale(self, marker: str) -> np.ndarray:
        """A marker's sigma, shape (D,); ones for a marker that has none."""
        names = self.design.with_sigma
        return self.sigma[:, names.index(marker)] if marker in names else np.ones(len(self))

    def expected_coefficients(self, fixed: np.ndarray) -> np.ndarray:
        """The mean of each patient's coefficients given his covariates. Shape (n, D, Q)."""
        return (fixed[:, None, :] * self.beta) @ self.design.fixed_to_coefficient

    def draw_coefficients(self, fixed: np.ndarray, rng: np.random.Generator, size: int = 1) -> np.ndarray:
        """New patients from the population. Shape (n, D, Q, size)."""
        standard = rng.standard_normal((len(fixed), len(self), self.design.n_effects, size))
        effects = self.design.effect_to_coefficient.T @ np.linalg.cholesky(self.covariance) @ standard
        return self.expected_coefficients(fixed)[..., None] + effects

    def hazard(self, cause: int, times: np.ndarray) -> "Hazard":
        """The parts of the hazard that all patients share, at `times` of shape (K,) or (n, K).

        A model with one cause has a competing hazard of zero.
        """
        if cause >= self.design.n_causes:
            primary = self.hazard(0, times)
            return replace(primary, log_baseline=np.full_like(primary.log_baseline, -np.inf))
        columns, log_ratio = hazard_design(self.design, times), self.log_hazard_ratio[:, cause]
        log_baseline = self.baseline[:, cause] @ columns.baseline.mT
        alpha = log_ratio[:, columns.term, None] * np.eye(self.design.n_coefficients)[columns.coefficient]
        loading = columns.markers[..., None, :, :] @ alpha
        return Hazard(columns, log_ratio[:, : self.design.n_hazard_covariates], log_baseline, loading)


@dataclass(frozen=True)
class Hazard:
    """One cause's hazard of Section 3.2, whose logarithm is linear in the patient's coefficients."""

    columns: HazardDesign
    gamma: np.ndarray  # (D, covariate terms)
    log_baseline: np.ndarray  # (..., D, K)
    loading: np.ndarray  # (..., D, K, Q)

    def of_covariates(self, covariates: Steps) -> np.ndarray:
        """gamma' w_i(t), shape (n, D, K or 1)."""
        return self.gamma @ self.columns.covariates(covariates).mT

    def log(self, covariates: Steps, coefficients: np.ndarray) -> np.ndarray:
        """log h_i(t), shape (n, D, K, M), in the precision of the coefficients."""
        log_hazard = self.loading.astype(coefficients.dtype, copy=False) @ coefficients
        offset = self.log_baseline + self.of_covariates(covariates)
        log_hazard += offset.astype(coefficients.dtype)[..., None]
        return log_hazard

    def __call__(self, covariates: Steps, coefficients: np.ndarray) -> np.ndarray:
        values = self.log(covariates, coefficients)
        return np.exp(values.clip(-np.inf, MAX_LOG_HAZARD, out=values), out=values)
