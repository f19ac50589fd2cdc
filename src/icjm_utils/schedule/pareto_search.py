"""The exact search: the schedules that no other beats, found one visit at a time.

A partial schedule that ends with a biopsy has spent biopsies, has waited, and has found some chance of the
event. With perfect tests that chance is the same for all that end at one visit. Otherwise, having found less
adds to both later costs, by an amount between two bounds that hold whatever the rest of the schedule is. So
one partial schedule is dropped only if another beats it even at the less favourable bound.
"""

import numpy as np

from icjm_utils.compiling import compiled


@compiled
def _unbeaten(options: np.ndarray, least: np.ndarray, most: np.ndarray) -> np.ndarray:
    """Of rows of two costs and the chance found. `least` and `most` are what missing adds to each cost."""
    first, second = options[:, 0] - least[0] * options[:, 2], options[:, 1] - least[1] * options[:, 2]
    order = np.argsort(first)
    kept, rows, count = np.empty(len(order), np.int64), np.empty((len(order), 3)), 0
    extra_first, extra_second = most[0] - least[0], most[1] - least[1]
    for k in order:
        beaten = False
        for j in range(count - 1, -1, -1):
            behind = max(options[k, 2] - rows[j, 2], 0.0)
            if (
                rows[j, 1] + extra_second * behind <= second[k]
                and rows[j, 0] + extra_first * behind <= first[k]
            ):
                beaten = True
                break
            if extra_first == 0 and extra_second == 0:
                break  # the last one kept has the least second cost
        if not beaten:
            if count and extra_first == 0 and extra_second == 0 and rows[count - 1, 0] == first[k]:
                count -= 1
            kept[count], rows[count, 0], rows[count, 1], rows[count, 2] = (
                k,
                first[k],
                second[k],
                options[k, 2],
            )
            count += 1
    return kept[:count]


@compiled
def front(
    times: np.ndarray,
    risk: np.ndarray,
    area: np.ndarray,
    weights: np.ndarray,
    allowed: np.ndarray,
    sensitivity: float,
    share: float,
    price: float,
    most_biopsies: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The schedules, their biopsies and their delays; with a `price` of 0 or more, only the cheapest.

    A biopsy is done with the chance 1 - `share` times what has been found. `weights` has a row that
    multiplies each visit's biopsy, and one that multiplies the delay since the visit before.
    """
    count = len(times)
    clock, burden = np.zeros(count), np.full(count, area[0])
    for now in range(1, count):
        clock[now] = clock[now - 1] + weights[1, now] * (times[now] - times[now - 1])
        burden[now] = burden[now - 1] + weights[1, now] * (area[now] - area[now - 1])
    labels, size, first = np.zeros((64, 5)), 1, 0  # spent, waited, found, visit, parent
    labels[0, 1] = area[0]
    least, most = np.zeros(2), np.zeros(2)
    for now in range(1, count):
        options, costs, found, first = np.empty((size, 5)), np.empty((size, 3)), 0, size
        for k in range(size):
            before, caught = int(labels[k, 3]), labels[k, 2]
            spent = labels[k, 0] + weights[0, now] * (1 - share * caught)
            waited = labels[k, 1] + burden[now] - burden[before] - caught * (clock[now] - clock[before])
            caught = risk[now] - (1 - sensitivity) * (risk[now] - caught)
            if (
                allowed[before, now]
                and spent + (now < count - 1) * weights[0, -1] * (1 - share * caught) <= most_biopsies
            ):
                options[found, 0], options[found, 1], options[found, 2] = spent, waited, caught
                options[found, 3], options[found, 4] = now, k
                costs[found, 0], costs[found, 1] = (
                    (spent, waited) if price < 0 else (spent + price * waited, 0.0)
                )
                costs[found, 2] = caught if sensitivity < 1 else 0.0
                found += 1
        least[0] = least[1] = most[0] = most[1] = 0
        if sensitivity < 1:  # what is missed meets the horizon's biopsy alone, or one at every visit
            still = 1.0
            for later in range(now + 1, count):
                most[0] += share * still
                least[1] += still * (clock[later] - clock[later - 1])
                least[0], most[1] = share * weights[0, -1], clock[-1] - clock[now]
                still *= 1 - sensitivity
            if price >= 0:
                least[0], most[0], least[1], most[1] = (
                    least[0] + price * least[1],
                    most[0] + price * most[1],
                    0,
                    0,
                )
        kept = _unbeaten(costs[:found], least, most)
        if size + len(kept) > len(labels):
            labels = np.concatenate((labels, np.empty((size + len(kept), 5))))
        for k in kept:
            for column in range(5):
                labels[size, column] = options[k, column]
            size += 1
    schedules = np.zeros((size - first, count), dtype=np.bool_)
    for row in range(len(schedules)):
        k, schedules[row, 0] = first + row, True
        while k:
            schedules[row, int(labels[k, 3])] = True
            k = int(labels[k, 4])
    return schedules, labels[first:size, 0].copy(), labels[first:size, 1].copy()
