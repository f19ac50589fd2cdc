"""Cumulative hazards on a grid of times that patients share."""

from dataclasses import replace

import numpy as np

from icjm_utils.model.basis import gauss_legendre, subdivided
from icjm_utils.model.parameters import Parameters
from icjm_utils.model.steps import Steps

STEP_ERROR = 1e-3  # the relative error in one step of a grid, above which it is cut finer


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
        for step in range(1, len(total)):  # several times faster than cumsum along a leading axis
            total[step] += total[step - 1]
        return total[self._wanted]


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
    pieces = [
        a + (b - a) * np.arange(count) / count for a, b, count in zip(times, times[1:], counts, strict=False)
    ]
    return np.concatenate([*pieces, times[-1:]])


def hazard_grid(parameters: Parameters, times: np.ndarray, step: float) -> np.ndarray:
    """A `fine_grid` that is finer still where a baseline hazard changes fast."""
    grid = fine_grid(times, step)
    cuts = [_further_cuts(parameters, cause, grid) for cause in (0, 1)]
    return fine_grid(np.concatenate([times, *cuts]), step)
