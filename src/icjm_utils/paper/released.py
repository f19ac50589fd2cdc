"""The planner that the authors released, as far as it differs from Section 4.2. It serves the audit alone.

It works within each Monte Carlo draw, and averages afterwards: both the risk that restarts at a planned
biopsy, and the two expectations. And it divides the risk after a planned biopsy at a by S(a), the survival
from entry, where Section 4.2 has S(a) / S(b), the survival from the last real biopsy at b.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from icjm_utils.model.cumulative import chance_of_event
from icjm_utils.schedule.risk_at_visits import RiskAtVisits
from icjm_utils.schedule.search import THRESHOLDS
from icjm_utils.validation.policies import PAPER_RULE
from icjm_utils.validation.surveillance import Clinic

MOST_HAZARD = 300.0  # so that a survival and its inverse stay finite


@dataclass(frozen=True)
class ReleasedPlanner:
    """Without `denominator`, it is the same but for that last difference."""

    denominator: bool = True

    def summarise(
        self, cumulative: np.ndarray, weights: np.ndarray, last: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Each patient's mean of F / F(horizon) on the grid, and the risk at each visit since each other."""
        (points, n), patient = cumulative.shape[:2], np.arange(len(last))
        cumulative = cumulative.clip(0, MOST_HAZARD)
        so_far = cumulative[2 * last, patient]
        free = np.exp(-so_far.astype(float))
        weights = weights * free / np.vecdot(weights, free)[..., None] / weights.shape[1]
        risk = chance_of_event((cumulative - so_far).clip(0, MOST_HAZARD))
        shape = np.vecdot(risk, (weights / risk[-1].clip(1e-30)).astype(np.float32)).sum(axis=-1).T

        survival = np.exp(-cumulative[::2].astype(float)).reshape(points // 2 + 1, n, -1).swapaxes(0, 1)
        inflated = (weights / free if self.denominator else weights).reshape(n, 1, -1)
        since = inflated.sum(axis=-1, keepdims=True) - (inflated / survival) @ survival.mT
        since[patient, last] = np.vecdot(risk[::2], weights.astype(np.float32)).sum(axis=-1).T
        return shape.astype(float), since

    def due(
        self, summaries: Sequence[np.ndarray], last: np.ndarray, clinic: Clinic, visit: int
    ) -> np.ndarray:
        shape, since = summaries
        patient, count = np.arange(len(last))[:, None], len(clinic.visits)
        schedules = np.ones((len(last), len(THRESHOLDS), count - visit + 1), dtype=bool)
        previous = np.repeat(last[:, None], len(THRESHOLDS), axis=1)
        for column, later in enumerate(range(visit, count - 1), start=1):
            schedules[..., column] = since[patient, previous, later] >= THRESHOLDS
            previous[schedules[..., column]] = later
        at_visits = RiskAtVisits.of(clinic.grid, shape, clinic.visits[last], clinic.visits[visit:])
        return schedules[patient[:, 0], PAPER_RULE.best(*at_visits.if_progressed(schedules)), 1]
