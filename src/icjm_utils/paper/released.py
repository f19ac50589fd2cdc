"""The planner that the authors released, as far as it differs from Section 4.2. It serves the audit alone.

It works within each Monte Carlo draw, and averages afterwards: both the risk that restarts at a planned
biopsy, and the two expectations. And it divides the risk after a planned biopsy at a by S(a), the survival
from entry, where Section 4.2 has S(a) / S(b), the survival from the last real biopsy at b.
"""

from dataclasses import dataclass

import numpy as np

from icjm_utils.model.parameters import chance_of_event, in_slices
from icjm_utils.policies.following import Known
from icjm_utils.policies.scoring import PAPER_RULE
from icjm_utils.schedule.search import THRESHOLDS

FINITE_HAZARD = 300.0  # so that a survival and its inverse stay finite


def _within_draws(
    cumulative: np.ndarray, weights: np.ndarray, last: np.ndarray, denominator: bool
) -> tuple[np.ndarray, np.ndarray]:
    """From each particle's H, (grid, n, D, M), its weight, (n, D, M), and the visit b of each last test.

    Gives `shape[i, t]`, the mean of F(t) / F(horizon) where F(t) = 1 - S(t) / S(b); and `since[i, a, v]`, the
    mean risk at visit v after a planned biopsy at visit a. That is 1 - S(v) / S(a), or with the released
    `denominator` (F(v) - F(a)) / S(a), which is larger by 1 / S(b).
    """
    (points, n), patient = cumulative.shape[:2], np.arange(len(last))
    cumulative = cumulative.clip(0, FINITE_HAZARD)
    so_far = cumulative[2 * last, patient]  # H(b), (n, D, M)
    free = np.exp(-so_far.astype(float))  # S(b)
    weights = weights * free / np.vecdot(weights, free)[..., None] / weights.shape[1]  # given that test
    risk = chance_of_event((cumulative - so_far).clip(0, FINITE_HAZARD))  # F, (grid, n, D, M)
    shape = np.vecdot(risk, (weights / risk[-1].clip(1e-30)).astype(np.float32)).sum(axis=-1).T

    # S at the visits, (n, visits, D M). The product sums weight * S(v) / S(a) over the particles.
    survival = np.exp(-cumulative[::2].astype(float)).reshape(points // 2 + 1, n, -1).swapaxes(0, 1)
    inflated = (weights / free if denominator else weights).reshape(n, 1, -1)
    since = inflated.sum(axis=-1, keepdims=True) - (inflated / survival) @ survival.mT
    since[patient, last] = np.vecdot(risk[::2], weights.astype(np.float32)).sum(axis=-1).T  # F itself, from b
    return shape.astype(float), since


@dataclass(frozen=True)
class ReleasedPlanner:
    """A `Policy`. Without `denominator`, it is the same but for that last difference."""

    denominator: bool = True

    def __call__(self, known: Known) -> np.ndarray:
        batches, outlooks = [], known.outlooks
        for some in in_slices(len(known.rows), outlooks.weights[0].size):
            particles = outlooks.cumulative.take(known.rows[some], axis=1), outlooks.weights[known.rows[some]]
            batches.append(_within_draws(*particles, known.last_test[some], self.denominator))
        shape, since = map(np.concatenate, zip(*batches, strict=True))
        patient, count = np.arange(len(shape))[:, None], since.shape[1]
        schedules = np.ones((len(shape), len(THRESHOLDS), count - known.today + 1), dtype=bool)
        previous = np.repeat(known.last_test[:, None], len(THRESHOLDS), axis=1)
        for column, later in enumerate(range(known.today, count - 1), start=1):
            schedules[..., column] = since[patient, previous, later] >= THRESHOLDS
            previous[schedules[..., column]] = later
        best = PAPER_RULE.best(known.at_visits(shape).costs(schedules))
        return schedules[patient[:, 0], best, 1]
