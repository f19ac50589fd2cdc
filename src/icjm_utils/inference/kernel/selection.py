"""Minus the log chance of selection of the patients who joined late, with its gradients."""

from typing import NamedTuple

import numpy as np

from icjm_utils.compiling import in_place, inlined
from icjm_utils.inference.kernel.events import EventWork, add_event_gradients, event_terms, new_event_work
from icjm_utils.inference.kernel.lanes import ALL, LANES, exp, log, single
from icjm_utils.inference.kernel.layout import Late


class Gradients(NamedTuple):
    """In the fixed effects, Omega's Cholesky factor, and the hazards' parameters."""

    beta: np.ndarray
    root: np.ndarray
    baseline: np.ndarray
    log_ratio: np.ndarray
    chances: np.ndarray


@in_place
def _take(by_lane: np.ndarray, j: int, weights: np.ndarray) -> float:
    """A row's weighted sum. The row is left empty for the next block."""
    total = 0.0
    for i in range(LANES):
        total += by_lane[j, i] * weights[0, i]
    by_lane[j, ALL] = 0
    return total


@in_place
def _take_hazards(work: EventWork, weights: np.ndarray, slopes: Gradients) -> None:
    for cause in range(len(slopes.baseline)):
        for t in range(slopes.baseline.shape[1]):
            slopes.baseline[cause, t] += _take(work.d_baseline[cause], t, weights)
        for t in range(slopes.log_ratio.shape[1]):
            slopes.log_ratio[cause, t] += _take(work.d_log_ratio[cause], t, weights)
    for v in range(len(work.d_chances)):
        slopes.chances[v] += _take(work.d_chances, v, weights)


@inlined
def selection_terms(
    late: Late,
    fixed: np.ndarray,
    fixed_coefficient: np.ndarray,
    random: np.ndarray,
    beta: np.ndarray,
    root: np.ndarray,
    baseline: np.ndarray,
    log_ratio: np.ndarray,
    chances: np.ndarray,
    size: int,
    slopes: Gradients,
) -> float:
    """Each point's gradients are weighted by its chance, and their sum is divided by the sum of those."""
    hazards, points, q, total = late.hazards, late.points, len(random), 0.0
    work = new_event_work(hazards, baseline, log_ratio)
    mean, d_mean = np.zeros((size, LANES), np.float32), np.zeros((size, LANES), np.float32)
    c, d_c = np.ones((size + 1, LANES), np.float32), np.zeros((size + 1, LANES), np.float32)
    d_root, rows = np.zeros((q * q, LANES), np.float32), np.zeros((2, LANES), np.float32)
    for block in range(len(points)):
        for k in range(size):
            mean[k, ALL], d_mean[k, ALL] = 0, 0
        for p in range(fixed.shape[1]):
            mean[fixed_coefficient[p], ALL] += beta[p] * fixed[block, p, ALL]
        summed = single(0)
        for s in range(points.shape[1]):
            for k in range(size):
                c[k, ALL], d_c[k, ALL] = mean[k, ALL], 0
            for j in range(q):
                for k in range(j + 1):
                    c[random[j], ALL] += root[j, k] * points[block, s, k, ALL]
            chance = exp(single(event_terms(hazards, block, baseline, log_ratio, chances, c, work)))
            add_event_gradients(hazards, block, log_ratio, chances, c, d_c, work, chance)
            summed += chance
            for k in range(size):
                d_mean[k, ALL] += d_c[k, ALL]
            for j in range(q):
                for k in range(j + 1):
                    d_root[j * q + k, ALL] += d_c[random[j], ALL] * points[block, s, k, ALL]

        rows[0, ALL], rows[1, ALL] = -1 / summed, log(summed * (1 / points.shape[1]))
        for i in range(LANES):
            total -= rows[1, i]
        _take_hazards(work, rows, slopes)
        for j in range(q):
            for k in range(j + 1):
                slopes.root[j, k] += _take(d_root, j * q + k, rows)
        for p in range(fixed.shape[1]):
            rows[1, ALL] = d_mean[fixed_coefficient[p], ALL] * fixed[block, p, ALL]
            slopes.beta[p] += _take(rows, 1, rows)
    return total
