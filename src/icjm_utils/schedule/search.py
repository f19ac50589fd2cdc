"""The one planner, `Rule`: the paper's threshold rule, or one of two exact searches.

`plan_schedule`, the clinic's list, the replay and the studies all take the `best` of its `candidates`.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from icjm_utils.compiling import compiled
from icjm_utils.errors import InputError
from icjm_utils.schedule.risk_at_visits import TOLERANCE, Costs, RiskAtVisits
from icjm_utils.schedule.safeguards import Safeguards

METHODS = ("threshold", "exact", "cost")
THRESHOLDS = np.r_[np.arange(1, 101) * 3 / 1000, np.arange(31, 101) / 100]
MAX_EXACT_VISITS, MAX_EXACT_VISITS_IF_MISSING = 60, 40
BOTH_COSTS = np.eye(2)  # biopsies and delay, each counted alone
# A partial schedule is a row of: its biopsies, its delay, the chance found, its last visit, its parent's row.
SPENT, WAITED, FOUND, VISIT, PARENT = range(5)

type Pair = tuple[float, float]  # of the two costs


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


def _search(curve: RiskAtVisits, i: int, *settings: Any) -> np.ndarray:
    """`pareto_search` for one patient."""
    own = (np.ascontiguousarray(values[i]) for values in (curve.times, curve.risk, curve.area))
    return pareto_search(*own, float(curve.sensitivity), *settings)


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
    found = [_search(curve, i, allowed[i], one_cost, own, 1.0, np.inf) for i, own in enumerate(weights)]
    return np.array([schedules[0] for schedules in found])


def pareto_schedules(
    curve: RiskAtVisits, safeguards: Safeguards, *, overall: bool = False, bound: Any = np.inf
) -> np.ndarray:
    """Every subset of the visits that no other beats on both biopsies and delay, up to a `bound` on biopsies.

    Those are the paper's E(Nb), or with `overall` everyone's. Shape (n, S, V + 1), filled up by repeats.
    """
    limit = MAX_EXACT_VISITS if curve.sensitivity == 1 else MAX_EXACT_VISITS_IF_MISSING
    if (count := curve.times.shape[1] - 1) > limit:
        raise InputError(f"visits has {count} times, over the exact search's limit of {limit}. Give fewer.")
    allowed, weights = safeguards.allowed(curve.times), np.ones((2, count + 1))
    pairs = np.broadcast(1.0 if overall else 1 / curve.total_risk, bound * np.ones(len(allowed)))
    found = [_search(curve, i, allowed[i], BOTH_COSTS, weights, *pair) for i, pair in enumerate(pairs)]
    most = max(map(len, found))
    return np.array([np.resize(own, (most, count + 1)) for own in found])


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

    def loss(self, costs: Costs) -> np.ndarray:
        """Tests plus priced delay; or the paper's distance from one biopsy at the moment of progression."""
        if self.method == "cost":
            return costs.overall[0] + self.delay_price * costs.overall[1]
        biopsies, delay = costs.if_progressed
        return np.sqrt(self.weights[0] * (biopsies - 1) ** 2 + self.weights[1] * delay**2)

    def best(self, costs: Costs) -> np.ndarray:
        """Each patient's candidate with the least loss within the delay limit, or else the least delay."""
        delay = costs.if_progressed[1]
        within = delay <= self.max_delay
        least_loss = np.where(within, self.loss(costs), np.inf).argmin(axis=-1)
        return np.where(within.any(axis=-1), least_loss, delay.argmin(axis=-1))

    def candidates(self, curve: RiskAtVisits, *, rivals: bool = False) -> np.ndarray:
        """Schedules that include the best, and with `rivals` all that could rival it. Shape (n, S, V + 1)."""
        if self.method == "threshold":
            return threshold_schedules(curve, self.thresholds, self.safeguards)
        bound: Any = np.inf
        if self.method == "cost" and not rivals:
            staying = self.staying and np.interp(curve.times, *self.staying)
            cheapest = cheapest_schedules(curve, self.delay_price, self.safeguards, staying)[:, None]
            if self.max_delay == np.inf or curve.costs(cheapest).if_progressed[1].max() <= self.max_delay:
                return cheapest
        elif not rivals:  # the threshold rule's loss bounds the biopsies of any schedule that could beat it
            costs = curve.costs(replace(self, method="threshold").choose(curve)[:, None])
            bound = 1 + self.loss(costs)[:, 0] / np.sqrt(self.weights[0]) + TOLERANCE
            bound[costs.if_progressed[1][:, 0] > self.max_delay] = np.inf
        return pareto_schedules(curve, self.safeguards, overall=self.method == "cost", bound=bound)

    def choose(self, curve: RiskAtVisits) -> np.ndarray:
        """Each patient's best schedule, shape (n, V + 1)."""
        schedules = self.candidates(curve)
        return schedules[np.arange(len(schedules)), self.best(curve.costs(schedules))]

    def __call__(self, known: Any) -> np.ndarray:
        """As a `Policy`: a test is due if the plan that is made today starts with one."""
        return self.choose(known.curve)[:, 1]


@compiled
def _unbeaten(costs: np.ndarray, found: np.ndarray, least: Pair, most: Pair) -> np.ndarray:
    """Of rows of two `costs`. `least` and `most` are what a missed event adds to each cost later."""
    first, second = costs[:, 0] - least[0] * found, costs[:, 1] - least[1] * found
    extra_first, extra_second = most[0] - least[0], most[1] - least[1]
    only_costs_matter = extra_first == 0 and extra_second == 0
    kept, count = np.empty(len(first), np.int64), 0
    for k in np.argsort(first):
        beaten = False
        for j in kept[:count][::-1]:
            behind = max(found[k] - found[j], 0.0)
            beaten = (
                second[j] + extra_second * behind <= second[k] and first[j] + extra_first * behind <= first[k]
            )
            if beaten or only_costs_matter:  # in which case the last one kept has the least second cost
                break
        if not beaten:
            if count and only_costs_matter and first[kept[count - 1]] == first[k]:
                count -= 1
            kept[count] = k
            count += 1
    return kept[:count]


@compiled
def _scored(scoring: np.ndarray, spent: float, waited: float) -> Pair:
    return scoring[0, 0] * spent + scoring[0, 1] * waited, scoring[1, 0] * spent + scoring[1, 1] * waited


@compiled
def _cost_of_a_miss(
    clock: np.ndarray, last_weight: float, sensitivity: float, share: float, scoring: np.ndarray
) -> tuple[Pair, Pair]:
    """The least and the most that an event missed at `clock[0]` adds to the costs later.

    At one extreme it meets only the horizon's biopsy, and at the other one at every visit.
    """
    if sensitivity == 1 or len(clock) == 1:
        return (0.0, 0.0), (0.0, 0.0)
    most_biopsies, least_delay, still_missed = 0.0, 0.0, 1.0
    for later in range(1, len(clock)):
        most_biopsies += share * still_missed
        least_delay += still_missed * (clock[later] - clock[later - 1])
        still_missed *= 1 - sensitivity
    least = _scored(scoring, share * last_weight, least_delay)
    return least, _scored(scoring, most_biopsies, clock[-1] - clock[0])


@compiled
def _traced_back(labels: np.ndarray, first: int, count: int) -> np.ndarray:
    """The schedules that end in the rows from `first` on."""
    schedules = np.zeros((len(labels) - first, count), dtype=np.bool_)
    schedules[:, 0] = True
    for row in range(len(schedules)):
        k = first + row
        while k:
            schedules[row, int(labels[k, VISIT])] = True
            k = int(labels[k, PARENT])
    return schedules


@compiled
def pareto_search(
    times: np.ndarray,
    risk: np.ndarray,
    area: np.ndarray,
    sensitivity: float,
    allowed: np.ndarray,
    scoring: np.ndarray,
    weights: np.ndarray,
    share: float,
    most_biopsies: float,
) -> np.ndarray:
    """The schedules that no other beats on two costs.

    Each row of `scoring` makes one cost from the biopsies and the delay. A biopsy is done with the chance
    1 - `share` times what has been found. `weights` has a row that multiplies each visit's biopsy, and one
    that multiplies the delay since the visit before.
    """
    count = len(times)
    clock, burden = np.zeros(count), np.full(count, area[0])
    for now in range(1, count):
        clock[now] = clock[now - 1] + weights[1, now] * (times[now] - times[now - 1])
        burden[now] = burden[now - 1] + weights[1, now] * (area[now] - area[now - 1])
    labels = np.zeros((64, 5))
    labels[0, WAITED] = area[0]
    first, size = 0, 1  # the rows that end at the latest visit
    for now in range(1, count):
        options, costs = np.empty((size, 5)), np.zeros((size, 2))
        first, new = size, 0
        for k in range(size):
            before, found = int(labels[k, VISIT]), labels[k, FOUND]
            spent = labels[k, SPENT] + weights[0, now] * (1 - share * found)
            waited = labels[k, WAITED] + burden[now] - burden[before] - found * (clock[now] - clock[before])
            found = risk[now] - (1 - sensitivity) * (risk[now] - found)
            at_horizon = (now < count - 1) * weights[0, -1] * (1 - share * found)
            if allowed[before, now] and spent + at_horizon <= most_biopsies:
                options[new, SPENT], options[new, WAITED], options[new, FOUND] = spent, waited, found
                options[new, VISIT], options[new, PARENT] = now, k
                costs[new, 0], costs[new, 1] = _scored(scoring, spent, waited)
                new += 1
        least, most = _cost_of_a_miss(clock[now:], weights[0, -1], sensitivity, share, scoring)
        kept = _unbeaten(costs[:new], options[:new, FOUND], least, most)
        if size + len(kept) > len(labels):
            labels = np.concatenate((labels, np.empty((size + len(kept), 5))))
        for k in kept:
            for column in range(5):
                labels[size, column] = options[k, column]
            size += 1
    return _traced_back(labels[:size], first, count)
