"""Three ways to choose a schedule: the paper's threshold rule, and two shortest-path recursions."""

from dataclasses import dataclass

import numba
import numpy as np

from icjm_utils.schedule.outlook import TOLERANCE, Outlook

METHODS = ("threshold", "exact", "cost")
THRESHOLDS = np.r_[np.arange(1, 101) * 3 / 1000, np.arange(31, 101) / 100]


def threshold_schedules(outlook: Outlook, thresholds: np.ndarray, min_gap: float) -> np.ndarray:
    """A biopsy whenever the risk since the one before reaches the threshold. Shape (n, thresholds, V + 1)."""
    n, count = outlook.times.shape
    before, after = outlook.risk[:, :, None], outlook.risk[:, None, :]
    restarted = np.where(outlook.allowed(min_gap), (after - before) / (1 - before).clip(TOLERANCE), -1)
    schedules = np.ones((n, len(thresholds), count), dtype=bool)
    last = np.zeros((n, len(thresholds)), dtype=int)
    for visit in range(1, count - 1):
        schedules[:, :, visit] = np.take_along_axis(restarted[:, :, visit], last, axis=1) >= thresholds
        last[schedules[:, :, visit]] = visit
    return schedules


def cheapest_schedules(outlook: Outlook, delay_price: float, min_gap: float) -> np.ndarray:
    """The least expected biopsies plus price times expected delay, over everyone. Shape (n, V + 1)."""
    n, count = outlook.times.shape
    step = np.where(
        outlook.allowed(min_gap), 1 - outlook.risk[:, :, None] + delay_price * outlook.delay, np.inf
    )
    cost, previous = np.zeros((n, count)), np.zeros((n, count), dtype=int)
    for visit in range(1, count):
        options = cost[:, :visit] + step[:, :visit, visit]
        previous[:, visit], cost[:, visit] = options.argmin(axis=1), options.min(axis=1)
    schedules, visits = np.zeros((n, count), dtype=bool), np.full(n, count - 1)
    for _ in range(count):
        schedules[np.arange(n), visits] = True
        visits = previous[np.arange(n), visits]
    return schedules


@numba.njit(cache=True, nogil=True)
def _front(
    biopsies: np.ndarray, delay: np.ndarray, allowed: np.ndarray, most_biopsies: float
) -> tuple[np.ndarray, ...]:
    """A schedule on the front is on the front at each of its biopsies, so only such beginnings are kept."""
    count = len(delay)
    visit, parent, spent, waited = [0], [0], [0.0], [0.0]
    first = 0
    for now in range(1, count):
        first = len(visit)
        to_come = biopsies[now] if now < count - 1 else 0.0
        options = [
            k
            for k in range(first)
            if allowed[visit[k], now] and spent[k] + biopsies[visit[k]] + to_come <= most_biopsies
        ]
        least = np.inf
        for place in np.argsort(np.array([spent[k] + biopsies[visit[k]] for k in options]), kind="mergesort"):
            k = options[place]
            total = waited[k] + delay[visit[k], now]
            if total < least:
                if len(visit) > first and spent[-1] == spent[k] + biopsies[visit[k]]:
                    parent[-1], waited[-1] = k, total
                else:
                    visit.append(now)
                    parent.append(k)
                    spent.append(spent[k] + biopsies[visit[k]])
                    waited.append(total)
                least = total
    schedules = np.zeros((len(visit) - first, count), dtype=np.bool_)
    for row in range(len(schedules)):
        k, schedules[row, 0] = first + row, True
        while k:
            schedules[row, visit[k]] = True
            k = parent[k]
    return schedules, np.array(spent[first:]), np.array(waited[first:])


def pareto_schedules(outlook: Outlook, min_gap: float, *, overall: bool = False) -> np.ndarray:
    """For one patient, every subset of the visits that no other beats on both biopsies and delay.

    The biopsies are the paper's E(Nb), or with `overall` those of everyone. Shape (S, V + 1).
    """
    undetected = 1 - outlook.risk[0] / (1 if overall else outlook.total_risk[0])
    return _front(undetected, outlook.delay[0], outlook.allowed(min_gap)[0], np.inf)[0]


@dataclass(frozen=True)
class Rule:
    """The settings of `plan_schedule`."""

    method: str = "threshold"
    max_delay: float = np.inf
    min_gap: float = 0.0
    weights: tuple[float, float] = (1.0, 1.0)
    delay_price: float = 0.0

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

    def choose(self, outlook: Outlook) -> np.ndarray:
        """Each patient's schedule, shape (n, V + 1)."""
        if self.method == "cost":
            return cheapest_schedules(outlook, self.delay_price, self.min_gap)
        candidates = threshold_schedules(outlook, THRESHOLDS, self.min_gap)
        biopsies, delay = outlook.if_progressed(candidates)
        best = np.arange(len(candidates)), self.best(biopsies, delay)
        chosen = candidates[best]
        if self.method == "exact":
            # The threshold rule's loss bounds the biopsies of any schedule that could beat it.
            bound = 1 + self.loss(biopsies[best], delay[best]) / np.sqrt(self.weights[0]) + TOLERANCE
            bound[delay[best] > self.max_delay] = np.inf
            undetected, allowed = (
                1 - outlook.risk / outlook.total_risk[:, None],
                outlook.allowed(self.min_gap),
            )
            for i, total in enumerate(outlook.total_risk):
                front, spent, waited = _front(undetected[i], outlook.delay[i], allowed[i], bound[i])
                chosen[i] = front[self.best(spent, waited / total)]
        return chosen
