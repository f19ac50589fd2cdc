"""What a centre could do without a joint model, tuned on its own recorded tests."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.optimize import minimize

from icjm_utils.cohort.times import SAME_TIME
from icjm_utils.model.data import Histories
from icjm_utils.schedule.policy import AtTimes, Known
from icjm_utils.validation.following import Occasions, seen_at

CASES_IN_A_PERIOD = 15
RIDGE = 0.01  # keeps a regression finite where the outcomes are separated


def _expected_cases(start: np.ndarray, stop: np.ndarray, positive: np.ndarray) -> np.ndarray:
    """Each test's chance of being positive, from its span and the rate in its period of follow-up.

    A schedule that is tuned on the results themselves follows their noise, and does worse on new patients.
    """
    shares = np.linspace(0, 1, positive.sum() // CASES_IN_A_PERIOD + 1)[1:-1]
    period = np.searchsorted(np.quantile(stop[positive], shares), stop) if len(shares) else 0 * positive
    years = np.bincount(period, stop - start)
    return (stop - start) * np.bincount(period, positive)[period] / years[period]


def best_fixed(occasions: Occasions, candidates: np.ndarray, price: float) -> AtTimes:
    """The schedule, among the `candidates` times, with the least tests less `price` times the cases it finds.

    A recorded test is done if a scheduled time lies between it and the recorded one before. So a time that
    follows another adds the tests whose spans hold it and began since, and the best schedule that ends at a
    time is the best that ends at an earlier one, plus that.
    """
    patient, visit = np.nonzero(occasions.attended & ~occasions.certain)
    spans = np.array([occasions.times[patient, visit - 1], occasions.times[patient, visit]])
    first, beyond = np.searchsorted(candidates, spans + SAME_TIME)
    cost = 1 - price * _expected_cases(spans[0], spans[1], occasions.positive[patient, visit])
    best: list[tuple[float, list[float]]] = [(0.0, [])]  # with no time, and then ending at each candidate
    for place, time in enumerate(candidates):
        holds = (first <= place) & (place < beyond)
        added = np.bincount(first[holds], cost[holds], place + 1)[::-1].cumsum()[::-1]
        best.append(
            min((so_far + more, [*times, time]) for (so_far, times), more in zip(best, added, strict=True))
        )
    return AtTimes(np.array(min(best)[1]))


def _latest(histories: Histories) -> np.ndarray:
    return np.column_stack([data.latest for data in histories.markers])


@dataclass(frozen=True)
class LatestValues:
    """A hazard that is log-linear in each marker's latest value. A missing one stands at the mean."""

    centre: np.ndarray
    slopes: np.ndarray
    intercept: float

    @classmethod
    def fitted(cls, histories: Histories, occasions: Occasions) -> Self:
        """By the likelihood of each test's result, given the years since the test before."""
        rows, visits = [], np.arange(occasions.times.shape[1])
        for visit in visits[1:]:
            who = np.flatnonzero(occasions.attended[:, visit] & ~occasions.certain[:, visit])
            times = occasions.times[who]
            known = seen_at(histories.select(who), times, np.tile(visits < visit, (len(who), 1)), visit)
            gap = times[:, visit] - times[:, visit - 1]
            rows.append(np.column_stack([occasions.positive[who, visit], gap, _latest(known)]))
        table = np.vstack(rows)
        positive, gap, values = table[:, 0] == 1, table[:, 1], np.ma.masked_invalid(table[:, 2:])
        centre, spread = values.mean(axis=0).filled(0), values.std(axis=0).filled(1).clip(1e-9)
        columns = np.column_stack([np.ones(len(gap)), (values.filled(centre) - centre) / spread])

        def loss(beta: np.ndarray) -> float:
            hazard = gap * np.exp((columns @ beta).clip(-30, 30))
            return hazard[~positive].sum() - np.log(-np.expm1(-hazard[positive])).sum() + RIDGE * beta @ beta

        beta = minimize(loss, np.r_[np.log(max(positive.sum(), 1) / gap.sum()), 0 * centre]).x
        return cls(centre, beta[1:] / spread, beta[0])

    def hazard(self, histories: Histories) -> np.ndarray:
        return np.exp(
            (self.intercept + np.nan_to_num(_latest(histories) - self.centre) @ self.slopes).clip(max=30)
        )


@dataclass(frozen=True)
class ByLatestValues:
    """A test once that hazard, over the years since the last test, gives a risk of `threshold`."""

    regression: LatestValues
    threshold: float

    def due(self, known: Known) -> np.ndarray:
        hazard = self.regression.hazard(known.outlooks.histories)[known.rows]
        return -np.expm1(-hazard * (known.now - known.last_negative)) >= self.threshold
