"""Three ways to choose a schedule: the paper's threshold rule, and two exact searches."""

from dataclasses import dataclass, field

import numpy as np

from icjm_utils.schedule.pareto_search import pareto_search
from icjm_utils.schedule.policy import Known
from icjm_utils.schedule.risk_at_visits import TOLERANCE, RiskAtVisits
from icjm_utils.schedule.safeguards import Safeguards

METHODS = ("threshold", "exact", "cost")
THRESHOLDS = np.r_[np.arange(1, 101) * 3 / 1000, np.arange(31, 101) / 100]
BOTH_COSTS = np.eye(2)  # biopsies and delay, each counted alone


def threshold_schedules(curve: RiskAtVisits, thresholds: np.ndarray, safeguards: Safeguards) -> np.ndarray:
    """A biopsy whenever the risk, given no positive one so far, reaches the threshold.

    The safeguards can put one off, or force one at the last visit that they allow.
    The shape is (n, thresholds, V + 1).
    """
    n, count = curve.times.shape
    schedules = np.ones((count, n, len(thresholds)), dtype=bool)
    found, previous = np.zeros((n, len(thresholds))), np.zeros((n, len(thresholds)), dtype=int)
    if guarded := safeguards != Safeguards():
        allowed, patient = safeguards.allowed(curve.times), np.arange(n)[:, None]
        latest = count - 1 - allowed[..., ::-1].argmax(axis=-1)
    for visit in range(1, count - 1):
        undetected = curve.risk[:, visit, None] - found
        due = undetected >= thresholds * (1 - found).clip(TOLERANCE)
        if guarded:
            due = (due & allowed[patient, previous, visit]) | (latest[patient, previous] == visit)
            previous[due] = visit
        schedules[visit] = due
        found += due * (curve.sensitivity * undetected)
    return np.moveaxis(schedules, 0, -1)


def _search(
    curve: RiskAtVisits,
    i: int,
    allowed: np.ndarray,
    *,
    overall: bool,
    scoring: np.ndarray = BOTH_COSTS,
    bound: float = np.inf,
    weights: np.ndarray | None = None,
) -> tuple[np.ndarray, ...]:
    weights = np.ones((2, curve.times.shape[1])) if weights is None else weights
    share = 1.0 if overall else 1 / curve.total_risk[i]
    own = (np.ascontiguousarray(values[i]) for values in (curve.times, curve.risk, curve.area))
    return pareto_search(*own, weights, allowed[i], float(curve.sensitivity), share, scoring, float(bound))


def cheapest_schedules(
    curve: RiskAtVisits, delay_price: float, safeguards: Safeguards, staying: np.ndarray | None = None
) -> np.ndarray:
    """The least expected biopsies plus price times expected delay, over everyone. Shape (n, V + 1).

    `staying`, shape (n, V + 1), is the chance of being in surveillance still, whatever his state. A biopsy is
    done, and delay adds up, only for as long as he is.
    """
    allowed = safeguards.allowed(curve.times)
    staying = np.broadcast_to(1.0 if staying is None else staying, curve.times.shape)
    weights = np.stack([staying, (staying + np.roll(staying, 1, axis=1)) / 2], axis=1)
    one_cost = np.array([[1.0, delay_price], [0, 0]])
    found = [
        _search(curve, i, allowed, overall=True, scoring=one_cost, weights=own)
        for i, own in enumerate(weights)
    ]
    return np.array([schedules[0] for schedules, _, _ in found])


def pareto_schedules(curve: RiskAtVisits, safeguards: Safeguards, *, overall: bool = False) -> np.ndarray:
    """For one patient, every subset of the visits that no other beats on both biopsies and delay.

    The biopsies are the paper's E(Nb), or with `overall` those of everyone. Shape (S, V + 1).
    """
    return _search(curve, 0, safeguards.allowed(curve.times), overall=overall)[0]


@dataclass(frozen=True)
class Rule:
    """The settings of `plan_schedule`. For `cost`, `staying` has times and the chance of staying so long."""

    method: str = "threshold"
    max_delay: float = np.inf
    safeguards: Safeguards = field(default_factory=Safeguards)
    weights: tuple[float, float] = (1.0, 1.0)
    delay_price: float = 0.0
    threshold: float | None = None
    staying: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def thresholds(self) -> np.ndarray:
        return THRESHOLDS if self.threshold is None else np.array([self.threshold])

    def loss(self, biopsies: np.ndarray, delay: np.ndarray) -> np.ndarray:
        """The paper's distance from the ideal: one biopsy, at the moment of progression."""
        return np.sqrt(self.weights[0] * (biopsies - 1) ** 2 + self.weights[1] * delay**2)

    def best(self, biopsies: np.ndarray, delay: np.ndarray, loss: np.ndarray | None = None) -> np.ndarray:
        """Along the last axis: the least loss within the delay limit or, failing that, the least delay."""
        loss = self.loss(biopsies, delay) if loss is None else loss
        within = delay <= self.max_delay
        least_loss = np.where(within, loss, np.inf).argmin(axis=-1)
        return np.where(within.any(axis=-1), least_loss, delay.argmin(axis=-1))

    def due(self, known: Known) -> np.ndarray:
        """As a `Policy`: a test is due if the plan that is made today starts with one."""
        return self.choose(known.curve)[:, 1]

    def choose(self, curve: RiskAtVisits) -> np.ndarray:
        """Each patient's schedule, shape (n, V + 1)."""
        if self.method == "cost":
            staying = self.staying and np.interp(curve.times, *self.staying)
            return cheapest_schedules(curve, self.delay_price, self.safeguards, staying)
        candidates = threshold_schedules(curve, self.thresholds, self.safeguards)
        biopsies, delay = curve.if_progressed(candidates)
        best = np.arange(len(candidates)), self.best(biopsies, delay)
        chosen = candidates[best]
        if self.method == "exact":
            # The threshold rule's loss bounds the biopsies of any schedule that could beat it.
            bound = 1 + self.loss(biopsies[best], delay[best]) / np.sqrt(self.weights[0]) + TOLERANCE
            bound[delay[best] > self.max_delay] = np.inf
            allowed = self.safeguards.allowed(curve.times)
            for i, total in enumerate(curve.total_risk):
                schedules, spent, waited = _search(curve, i, allowed, overall=False, bound=bound[i])
                chosen[i] = schedules[self.best(spent, waited / total)]
        return chosen
