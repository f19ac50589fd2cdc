"""Three ways to choose a schedule: the paper's threshold rule, and two exact searches."""

from dataclasses import dataclass

import numpy as np

from icjm_utils.schedule.pareto_search import pareto_search
from icjm_utils.schedule.risk_at_visits import TOLERANCE, RiskAtVisits

METHODS = ("threshold", "exact", "cost")
THRESHOLDS = np.r_[np.arange(1, 101) * 3 / 1000, np.arange(31, 101) / 100]


def threshold_schedules(at_visits: RiskAtVisits, thresholds: np.ndarray, min_gap: float) -> np.ndarray:
    """A biopsy whenever the risk, given no positive one so far, reaches the threshold.

    Shape (n, thresholds, V + 1).
    """
    (n, count), times = at_visits.times.shape, at_visits.times
    schedules = np.ones((count, n, len(thresholds)), dtype=bool)
    found, last = np.zeros((n, len(thresholds))), times[:, :1]
    for visit in range(1, count - 1):
        now, undetected = times[:, visit, None], at_visits.risk[:, visit, None] - found
        schedules[visit] = undetected >= thresholds * (1 - found).clip(TOLERANCE)
        if min_gap:
            schedules[visit] &= np.minimum(now - last, times[:, -1:] - now) >= min_gap - TOLERANCE
            last = np.where(schedules[visit], now, last)
        found += schedules[visit] * (at_visits.sensitivity * undetected)
    return np.moveaxis(schedules, 0, -1)


def _front(
    at_visits: RiskAtVisits,
    i: int,
    allowed: np.ndarray,
    *,
    overall: bool,
    price: float = -1.0,
    bound: float = np.inf,
    weights: np.ndarray | None = None,
) -> tuple[np.ndarray, ...]:
    weights = np.ones((2, at_visits.times.shape[1])) if weights is None else weights
    share = 1.0 if overall else 1 / at_visits.total_risk[i]
    curve = (np.ascontiguousarray(values[i]) for values in (at_visits.times, at_visits.risk, at_visits.area))
    return front(*curve, weights, allowed[i], float(at_visits.sensitivity), share, float(price), float(bound))


def cheapest_schedules(
    at_visits: RiskAtVisits, delay_price: float, min_gap: float, staying: np.ndarray | None = None
) -> np.ndarray:
    """The least expected biopsies plus price times expected delay, over everyone. Shape (n, V + 1).

    `staying`, shape (n, V + 1), is the chance of being in surveillance still, whatever his state. A biopsy is
    done, and delay adds up, only for as long as he is.
    """
    allowed, staying = (
        at_visits.allowed(min_gap),
        np.broadcast_to(1.0 if staying is None else staying, at_visits.times.shape),
    )
    weights = np.stack([staying, (staying + np.roll(staying, 1, axis=1)) / 2], axis=1)
    return np.array(
        [
            _front(at_visits, i, allowed, overall=True, price=delay_price, weights=own)[0][0]
            for i, own in enumerate(weights)
        ]
    )


def pareto_schedules(at_visits: RiskAtVisits, min_gap: float, *, overall: bool = False) -> np.ndarray:
    """For one patient, every subset of the visits that no other beats on both biopsies and delay.

    The biopsies are the paper's E(Nb), or with `overall` those of everyone. Shape (S, V + 1).
    """
    return _front(at_visits, 0, at_visits.allowed(min_gap), overall=overall)[0]


@dataclass(frozen=True)
class Rule:
    """The settings of `plan_schedule`."""

    method: str = "threshold"
    max_delay: float = np.inf
    min_gap: float = 0.0
    weights: tuple[float, float] = (1.0, 1.0)
    delay_price: float = 0.0
    staying: tuple[np.ndarray, np.ndarray] | None = (
        None  # for `cost`: times, and the chance of staying until each
    )

    def loss(self, biopsies: np.ndarray, delay: np.ndarray) -> np.ndarray:
        """The paper's distance from the ideal: one biopsy, at the moment of progression."""
        return np.sqrt(self.weights[0] * (biopsies - 1) ** 2 + self.weights[1] * delay**2)

    def best(self, biopsies: np.ndarray, delay: np.ndarray, loss: np.ndarray | None = None) -> np.ndarray:
        """Along the last axis: the least loss within the delay limit or, failing that, the least delay."""
        loss = self.loss(biopsies, delay) if loss is None else loss
        within = delay <= self.max_delay
        return np.where(
            within.any(axis=-1), np.where(within, loss, np.inf).argmin(axis=-1), delay.argmin(axis=-1)
        )

    def choose(self, at_visits: RiskAtVisits) -> np.ndarray:
        """Each patient's schedule, shape (n, V + 1)."""
        if self.method == "cost":
            staying = self.staying and np.interp(at_visits.times, *self.staying)
            return cheapest_schedules(at_visits, self.delay_price, self.min_gap, staying)
        candidates = threshold_schedules(at_visits, THRESHOLDS, self.min_gap)
        biopsies, delay = at_visits.if_progressed(candidates)
        best = np.arange(len(candidates)), self.best(biopsies, delay)
        chosen = candidates[best]
        if self.method == "exact":
            # The threshold rule's loss bounds the biopsies of any schedule that could beat it.
            bound = 1 + self.loss(biopsies[best], delay[best]) / np.sqrt(self.weights[0]) + TOLERANCE
            bound[delay[best] > self.max_delay] = np.inf
            allowed = at_visits.allowed(self.min_gap)
            for i, total in enumerate(at_visits.total_risk):
                schedules, spent, waited = _front(at_visits, i, allowed, overall=False, bound=bound[i])
                chosen[i] = schedules[self.best(spent, waited / total)]
        return chosen
