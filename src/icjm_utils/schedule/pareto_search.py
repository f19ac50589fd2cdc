"""The exact search: the schedules that no other beats, found one visit at a time.

A partial schedule that ends with a biopsy has spent biopsies, has waited, and has found some chance of the
event. With perfect tests that chance is the same for all that end at one visit. Otherwise, having found less
adds to both later costs, by an amount between two bounds that hold whatever the rest of the schedule is. So
one partial schedule is dropped only if another beats it even at the less favourable bound.
"""

import numpy as np

from icjm_utils.compiling import compiled

# A partial schedule is a row of: its biopsies, its delay, the chance found, its last visit, its parent's row.
SPENT, WAITED, FOUND, VISIT, PARENT = range(5)

type Pair = tuple[float, float]  # of the two costs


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
    weights: np.ndarray,
    allowed: np.ndarray,
    sensitivity: float,
    share: float,
    scoring: np.ndarray,
    most_biopsies: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The schedules that no other beats on two costs, with their biopsies and their delays.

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
    schedules = _traced_back(labels[:size], first, count)
    return schedules, labels[first:size, SPENT].copy(), labels[first:size, WAITED].copy()
