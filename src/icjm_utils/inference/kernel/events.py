"""One block's event log-likelihood, with its gradients."""

from typing import Any, NamedTuple

import numpy as np

from icjm_utils.compiling import in_place, inlined
from icjm_utils.inference.kernel.lanes import ALL, LANES, chance, double, exp, if_positive, log, single
from icjm_utils.inference.kernel.layout import EXACT, SURVIVED, TESTED, Hazards


class EventWork(NamedTuple):
    """The last three are gradients, summed over the blocks so far. Every array's last axis is the lanes."""

    multiplier: np.ndarray  # (terms,): what each row of the design is multiplied by
    moment: np.ndarray  # (parts, terms): the integral's derivative in each multiplier
    integral: np.ndarray  # (parts,)
    slope: np.ndarray  # (parts,): the log-likelihood's derivative in the integral
    onset: np.ndarray  # (stretches,): the chance of an onset there, given the results
    d_baseline: np.ndarray
    d_log_ratio: np.ndarray
    d_chances: np.ndarray


@inlined
def new_event_work(hazards: Hazards, baseline: np.ndarray, log_ratio: np.ndarray) -> EventWork:
    parts, causes, splines = len(hazards.about), baseline.shape[0], baseline.shape[1]
    by_term = np.zeros((parts + 1, splines + len(hazards.pairs), LANES), np.float32)
    integral, slope = np.zeros((parts, LANES), np.float32), np.zeros((parts, LANES), np.float32)
    onset = np.zeros((hazards.known.shape[1], LANES), np.float32)
    d_chances = np.zeros((hazards.hits.shape[2], LANES), np.float32)
    d_baseline = np.zeros((causes, splines, LANES), np.float32)
    d_log_ratio = np.zeros((causes, log_ratio.shape[1], LANES), np.float32)
    return EventWork(by_term[parts], by_term, integral, slope, onset, d_baseline, d_log_ratio, d_chances)


@in_place
def _integrate(
    hazards: Hazards,
    block: int,
    part: int,
    baseline: np.ndarray,
    log_ratio: np.ndarray,
    c: np.ndarray,
    work: EventWork,
) -> None:
    """One pass gives the cumulative hazard and its derivative in every multiplier."""
    cause, splines, pairs = hazards.about[part, 0], baseline.shape[1], hazards.pairs
    design, rows, term = hazards.design, hazards.rows, hazards.term
    multiplier, moment = work.multiplier, work.moment
    offset, integral = single(0), single(0)
    for g in range(hazards.covariates.shape[1]):
        offset += log_ratio[cause, g] * hazards.covariates[block, g, ALL]
    for t in range(splines):
        multiplier[t, ALL] = baseline[cause, t]
    for p in range(len(pairs)):
        multiplier[splines + p, ALL] = log_ratio[cause, pairs[p, 1]] * c[pairs[p, 0], ALL]
    for t in range(len(multiplier)):
        moment[part, t, ALL] = 0
    for node in range(hazards.nodes[block, part, 0], hazards.nodes[block, part, 1]):
        first = second = offset
        for row in range(rows[node, 0], rows[node, 1]):
            factor = multiplier[term[row], ALL]
            first += design[row, 0, ALL] * factor
            second += design[row, 1, ALL] * factor
        first = exp(first) * hazards.weights[node, 0, ALL]
        second = exp(second) * hazards.weights[node, 1, ALL]
        integral += first + second
        for row in range(rows[node, 0], rows[node, 1]):
            moment[part, term[row], ALL] += design[row, 0, ALL] * first + design[row, 1, ALL] * second
    work.integral[part, ALL] = integral


@in_place
def _weight(hazards: Hazards, block: int, stretch: int, chances: np.ndarray) -> Any:
    """`chances` has a row for each estimated one: log r, log(1 - r), 1 / r and 1 / (1 - r)."""
    log_weight = single(0)
    for v in range(len(chances)):
        log_weight += hazards.hits[block, stretch, v, ALL] * chances[v, 0]
        log_weight += hazards.misses[block, stretch, v, ALL] * chances[v, 1]
    return hazards.known[block, stretch, ALL] * exp(log_weight)


@in_place
def _results(hazards: Hazards, block: int, chances: np.ndarray, work: EventWork) -> Any:
    """The log chance of all of a patient's results. The spans between his tests are the first parts."""
    not_yet, free, total = hazards.known.shape[1] - 1, single(1), single(1e-36)
    for stretch in range(not_yet + 1):
        weighted = free * _weight(hazards, block, stretch, chances)
        if 0 < stretch < not_yet:
            integral = work.integral[stretch - 1, ALL]
            survived = exp(-integral)
            work.slope[stretch - 1, ALL] = weighted * survived
            weighted *= chance(integral)
            free *= survived
        work.onset[stretch, ALL] = weighted
        total += weighted
    later = single(0)
    for stretch in range(not_yet, -1, -1):
        share = work.onset[stretch, ALL] / total
        if 0 < stretch < not_yet:
            work.slope[stretch - 1, ALL] = work.slope[stretch - 1, ALL] / total - later
        later += share
        work.onset[stretch, ALL] = share
    return log(total)


@in_place
def event_terms(
    hazards: Hazards,
    block: int,
    baseline: np.ndarray,
    log_ratio: np.ndarray,
    chances: np.ndarray,
    c: np.ndarray,
    work: EventWork,
) -> Any:
    total, nodes = double(0), hazards.nodes
    for part in range(len(hazards.about)):
        kind = hazards.about[part, 1]
        work.integral[part, ALL] = 0
        if nodes[block, part, 0] == nodes[block, part, 1]:
            continue
        _integrate(hazards, block, part, baseline, log_ratio, c, work)
        integral = work.integral[part, ALL]
        if kind == SURVIVED:
            total -= integral
            work.slope[part, ALL] = -1
        elif kind != TESTED:
            has = hazards.weights[nodes[block, part, 0], 0, ALL]
            factor = if_positive(has, integral if kind == EXACT else chance(integral), 1)
            total += log(factor)
            work.slope[part, ALL] = (single(1) if kind == EXACT else exp(-integral)) / factor
    if hazards.known.shape[1]:
        total += _results(hazards, block, chances, work)
    return total


@in_place
def add_event_gradients(
    hazards: Hazards,
    block: int,
    log_ratio: np.ndarray,
    chances: np.ndarray,
    c: np.ndarray,
    d_c: np.ndarray,
    work: EventWork,
    weight: Any,
) -> None:
    """Those of the last `event_terms`, times each patient's `weight`."""
    splines, pairs, nodes = work.d_baseline.shape[1], hazards.pairs, hazards.nodes
    for stretch in range(hazards.known.shape[1]):
        share = weight * work.onset[stretch, ALL]
        for v in range(hazards.hits.shape[2]):
            hits, misses = hazards.hits[block, stretch, v, ALL], hazards.misses[block, stretch, v, ALL]
            work.d_chances[v, ALL] += share * (hits * chances[v, 2] - misses * chances[v, 3])
    for part in range(len(hazards.about)):
        if nodes[block, part, 0] == nodes[block, part, 1]:
            continue
        cause, slope = hazards.about[part, 0], weight * work.slope[part, ALL]
        for g in range(hazards.covariates.shape[1]):
            work.d_log_ratio[cause, g, ALL] += (
                slope * work.integral[part, ALL] * hazards.covariates[block, g, ALL]
            )
        for t in range(splines):
            work.d_baseline[cause, t, ALL] += slope * work.moment[part, t, ALL]
        for p in range(len(pairs)):
            pull = slope * work.moment[part, splines + p, ALL]
            work.d_log_ratio[cause, pairs[p, 1], ALL] += pull * c[pairs[p, 0], ALL]
            d_c[pairs[p, 0], ALL] += pull * log_ratio[cause, pairs[p, 1]]
