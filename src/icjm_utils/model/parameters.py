"""Draws of the population parameters, and the hazards and cumulative hazards that they give a patient."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from icjm_utils.model.basis import Steps, gauss_legendre, subdivided
from icjm_utils.model.design import Design, HazardDesign, hazard_design

VARIABLES = ("beta", "sigma", "covariance", "baseline", "log_hazard_ratio", "chances")
PARTICLES_AT_ONCE = 32_768  # patients times D times M, so that the arrays stay small
MAX_LOG_HAZARD = 70.0  # the event is certain long before this; the cap keeps sums finite
STEP_ERROR = 1e-3  # the relative error in one step of a grid, above which it is cut finer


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
    chances: np.ndarray  # (D, V): those of `Spec.chances`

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
        return cls(Design.from_dict(stored["design"]), *(np.array(stored[name]) for name in VARIABLES))

    def with_gaps(self, values: Mapping[str, np.ndarray]) -> Self:
        """For patients who lack a covariate that the fit's own all had.

        It is independent of their effects.
        """
        if (design := self.design.with_gaps(values)) is self.design:
            return self
        new, q = design.gap_terms[len(self.design.gaps) :], self.design.n_effects
        mean, sd = np.transpose([design.gaps[term.name] for term in new])
        are_levels_of_one = np.array([[a.covariate == b.covariate for a in new] for b in new])
        covariance = np.pad(self.covariance, ((0, 0), (0, len(new)), (0, len(new))))
        covariance[:, q:, q:] = np.where(np.eye(len(new)), sd**2, -np.outer(mean, mean) * are_levels_of_one)
        beta = np.pad(self.beta, ((0, 0), (0, len(new))))
        return replace(self, design=design, beta=beta, covariance=covariance)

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


def _further_cuts(parameters: Parameters, cause: int, grid: np.ndarray) -> np.ndarray:
    """Eighths of the spans between knots, within those steps that two Gauss points would misjudge."""
    design = parameters.design
    cuts = np.setdiff1d(subdivided(design.span_edges, np.arange(8) / 8).clip(grid[0], grid[-1]), grid)
    if cause >= design.n_causes or not len(cuts):
        return cuts[:0]
    baseline = parameters.baseline[:, cause].mean(axis=0)

    def integrals(edges: np.ndarray) -> np.ndarray:
        nodes, weights = gauss_legendre(edges[:-1], edges[1:], 2)
        return np.vecdot(np.exp(design.baseline_basis(nodes) @ (baseline - baseline.max())), weights)

    finer = np.union1d(grid, cuts)
    closer = np.add.reduceat(integrals(finer), np.searchsorted(finer, grid[:-1]))
    misjudged = np.abs(integrals(grid) - closer) > STEP_ERROR * closer
    return cuts[misjudged[np.searchsorted(grid, cuts) - 1]]


class CumulativeHazard:
    """H_i(t) - H_i(grid[0]) on a fine grid that patients share, by two Gauss points in each step."""

    def __init__(self, parameters: Parameters, cause: int, grid: np.ndarray) -> None:
        edges = np.sort(np.r_[grid, _further_cuts(parameters, cause, grid)])
        self._wanted = slice(None) if len(edges) == len(grid) else np.searchsorted(edges, grid)
        nodes, weights = gauss_legendre(edges[:-1], edges[1:], 2)
        hazard, middles = parameters.hazard(cause, nodes.T.ravel()), (edges[:-1] + edges[1:]) / 2
        self._starts, self._lengths = np.r_[edges[:-1], middles], weights.T.ravel().clip(1e-300)
        self._weighted = replace(hazard, log_baseline=hazard.log_baseline + np.log(self._lengths))

    def _ratio_from_changes(self, covariates: Steps) -> np.ndarray:
        """To the hazard without them, shape (n, D, K).

        A node stands for half a step, which is shared among the values in force, however briefly.
        """
        starts = np.pad(covariates.changes, ((0, 0), (1, 1)), constant_values=(0, np.inf))
        at_entry, total = covariates.values[:, :1], np.zeros(1)
        for number, values in enumerate(covariates.values.swapaxes(0, 1)):
            within = (starts[:, number : number + 2, None] - self._starts).clip(0, self._lengths)
            difference = Steps(covariates.changes[:, :0], values[:, None] - at_entry)
            total = total + np.diff(within, axis=1) * np.exp(self._weighted.of_covariates(difference))
        return total / self._lengths

    def __call__(self, covariates: Steps, coefficients: np.ndarray) -> np.ndarray:
        """Shape (grid, n, D, M)."""
        weighted = self._weighted(covariates.until(0), coefficients)
        if covariates.changes.size:
            weighted *= self._ratio_from_changes(covariates)[..., None]
        first, second = np.split(np.moveaxis(weighted, 2, 0), 2)
        total = np.zeros((len(first) + 1, *first.shape[1:]), dtype=first.dtype)
        np.add(first, second, out=total[1:])
        return accumulated(total)[self._wanted]


def accumulated(steps: np.ndarray) -> np.ndarray:
    """Their running sum along the first axis, in place. NumPy's cumsum is several times slower there."""
    for step in range(1, len(steps)):
        steps[step] += steps[step - 1]
    return steps


def interpolated(curves: np.ndarray, grid: np.ndarray, times: np.ndarray) -> np.ndarray:
    """`curves`, shape (grid, n, D, M), at each patient's own `times`, shape (..., n)."""
    after, patient = np.searchsorted(grid, times).clip(1, len(grid) - 1), np.arange(times.shape[-1])
    share = ((times - grid[after - 1]) / np.diff(grid)[after - 1]).astype(curves.dtype)
    before = curves[after - 1, patient]
    return before + share[..., None, None] * (curves[after, patient] - before)


def in_slices(patients: int, particles: int) -> list[slice]:
    """A few patients at a time, if each has so many `particles`."""
    size = max(1, PARTICLES_AT_ONCE // particles)
    return [slice(start, start + size) for start in range(0, patients, size)]


def chance_of_event(cumulative: np.ndarray) -> np.ndarray:
    """1 - exp(-H), which keeps its digits when H is small."""
    if cumulative.dtype != np.float32:
        return -np.expm1(-cumulative)
    half = np.tanh(cumulative / 2)  # in single precision, NumPy's tanh is four times as fast as its expm1
    return 2 * half / (1 + half)


def fine_grid(times: np.ndarray, step: float) -> np.ndarray:
    """The distinct `times`, with each gap cut into an even number of equal steps no longer than `step`."""
    times = np.unique(times)
    counts = 2 * np.ceil(np.diff(times) / (2 * step) - 1e-9).clip(1).astype(int)
    gaps = zip(times, times[1:], counts, strict=False)
    pieces = [a + (b - a) * np.arange(count) / count for a, b, count in gaps]
    return np.concatenate([*pieces, times[-1:]])


def hazard_grid(parameters: Parameters, times: np.ndarray, step: float) -> np.ndarray:
    """A `fine_grid` that is finer still where a baseline hazard changes fast."""
    grid = fine_grid(times, step)
    cuts = [_further_cuts(parameters, cause, grid) for cause in (0, 1)]
    return fine_grid(np.concatenate([times, *cuts]), step)
