"""One block's log-likelihoods of markers and of events, up to a constant, with their gradients."""

import math
from typing import Any, NamedTuple

import numpy as np

from icjm_utils.compiling import in_place, inlined
from icjm_utils.inference.kernel.lanes import ALL, LANES, chance, double, exp, if_positive, log, single
from icjm_utils.inference.kernel.layout import CDF_REACH, CDF_STEP, Family, Hazards, Kind, Markers

SINGLE_FACTORS_IN_A_LOG = 4  # a logarithm costs far more than a product, and so few fit in single precision


class Draw(NamedTuple):
    """The population's variables at one point. Those that begin with `d_` gather the gradient in them."""

    theta: np.ndarray
    d_theta: np.ndarray
    w: np.ndarray  # the inverse of Omega
    d_w: np.ndarray
    baseline: np.ndarray
    d_baseline: np.ndarray
    log_ratio: np.ndarray
    chances: np.ndarray  # for each estimated one, r: log r, log(1 - r), 1 / r and 1 / (1 - r)


class Block(NamedTuple):
    """Working arrays for a block of patients, whose last axis is the lanes.

    The last three are gradients, summed over the blocks so far.
    """

    c: np.ndarray  # (Q + 1,): the patients' coefficients, and then a one
    d_c: np.ndarray
    multiplier: np.ndarray  # (terms,): what each row of the design is multiplied by
    moment: np.ndarray  # (parts, terms): the integral's derivative in each multiplier
    integral: np.ndarray  # (parts,)
    slope: np.ndarray  # (parts,): the log-likelihood's derivative in the integral
    onset: np.ndarray  # (stretches, terms of a weight): each one's share of the chance of the results
    d_baseline: np.ndarray
    d_log_ratio: np.ndarray
    d_chances: np.ndarray


@inlined
def new_block(hazards: Hazards, draw: Draw, size: int) -> Block:
    parts, (causes, splines) = len(hazards.about), draw.baseline.shape
    c, d_c = np.ones((size + 1, LANES), np.float32), np.zeros((size + 1, LANES), np.float32)
    by_term = np.zeros((parts + 1, splines + len(hazards.pairs), LANES), np.float32)
    integral, slope = np.zeros((parts, LANES), np.float32), np.zeros((parts, LANES), np.float32)
    onset = np.zeros((hazards.known.shape[1], hazards.known.shape[2], LANES), np.float32)
    d_chances = np.zeros((hazards.hits.shape[3], LANES), np.float32)
    d_baseline = np.zeros((causes, splines, LANES), np.float32)
    d_log_ratio = np.zeros((causes, draw.log_ratio.shape[1], LANES), np.float32)
    return Block(c, d_c, by_term[parts], by_term, integral, slope, onset, d_baseline, d_log_ratio, d_chances)


@in_place
def _below(table: np.ndarray, residual: float, log_precision: float) -> tuple[float, float, float]:
    """A value under a detection limit, by cubic Hermite interpolation of the log distribution function."""
    root = math.exp(log_precision / 2)
    z = residual * root
    place = (math.asinh(z) + CDF_REACH) / CDF_STEP
    if not 0 <= place < len(table) - 1:
        return (0.0 if place > 0 else -math.inf), 0.0, 0.0
    k = int(place)
    t, rise, first, last = place - k, table[k + 1, 0] - table[k, 0], table[k, 1], table[k + 1, 1]
    square, cube = 3 * rise - 2 * first - last, first + last - 2 * rise
    slope = (first + t * (2 * square + 3 * t * cube)) / (CDF_STEP * math.sqrt(1 + z * z))
    return table[k, 0] + t * (first + t * (square + t * cube)), -slope * root, slope * z / 2


@in_place
def _digamma(x: float) -> float:
    total = 0.0
    while x < 8:
        total, x = total - 1 / x, x + 1
    inverse = 1 / (x * x)
    return total + math.log(x) - 0.5 / x - inverse * (1 / 12 - inverse * (1 / 120 - inverse / 252))


@in_place
def _count(family: int, count: float, level: float, log_size: float) -> tuple[float, float, float]:
    mean = math.exp(level)
    if family == Family.POISSON:
        return count * level - mean, count - mean, 0.0
    size = math.exp(log_size)
    spread, slope = math.log1p(mean / size), (count - mean) * size / (size + mean)
    choices = math.lgamma(count + size) - math.lgamma(size)
    value = choices + count * (level - log_size) - (count + size) * spread
    return value, slope, size * (_digamma(count + size) - _digamma(size) - spread) - slope


@in_place
def _one_by_one(markers: Markers, m: int, row: int, log_precision: float, lanes: np.ndarray) -> None:
    """Counts and censored values, in double precision. From the level in `lanes`, fill its other rows."""
    family = markers.about[m, 0]
    for i in range(LANES):
        value, found = float(markers.value[row, i]), (0.0, 0.0, 0.0)
        if markers.trials[row, i] < 0:
            found = _below(markers.log_cdf[m], value - lanes[0, i], log_precision)
        elif markers.trials[row, i] > 0 and family in (Family.POISSON, Family.NEGATIVE_BINOMIAL):
            found = _count(family, value, lanes[0, i], log_precision)
        lanes[1, i], lanes[2, i], lanes[3, i] = found


@in_place
def marker_terms(
    markers: Markers, block: int, log_tau: np.ndarray, d_log_tau: np.ndarray, work: Block, scratch: np.ndarray
) -> Any:
    """tau is each marker's residual precision."""
    basis, total = markers.basis, double(0)
    for m in range(len(markers.about)):
        family, place = markers.about[m, 0], markers.about[m, 3]
        first, width = markers.about[m, 1], markers.about[m, 2]
        log_precision = log_tau[place] if place >= 0 else 0.0
        df, precision = markers.df[m], math.exp(log_precision)
        summed, count, squares = single(0), single(0), single(0)
        spreads = single(1)
        for row in range(markers.rows[block, m, 0], markers.rows[block, m, 1]):
            value, trials = markers.value[row, ALL], markers.trials[row, ALL]
            level, slope = single(0), single(0)
            for j in range(width):
                level += basis[row, j, ALL] * work.c[first + j, ALL]
            if family == Family.BINOMIAL:
                odds = exp(if_positive(level, -level, level))
                summed += value * level - trials * (if_positive(level, level, 0) + log(1 + odds))
                slope = value - trials * if_positive(level, 1, odds) / (1 + odds)
            elif family in (Family.GAUSSIAN, Family.STUDENT_T):
                residual = if_positive(trials, value - level, 0)
                slope = residual * precision
                if family == Family.STUDENT_T:
                    spread = 1 + residual * slope * (1 / df)
                    spreads *= spread
                    if row % SINGLE_FACTORS_IN_A_LOG == 0 or row == markers.rows[block, m, 1] - 1:
                        summed -= log(spreads) * ((df + 1) / 2)
                        spreads = single(1)
                    slope *= ((df + 1) / df) / spread
                squares += slope * residual
                count += if_positive(trials, 1, 0)
            if markers.any_below[row] or family in (Family.POISSON, Family.NEGATIVE_BINOMIAL):
                scratch[0, ALL] = level
                _one_by_one(markers, m, row, log_precision, scratch)
                total += scratch[1, ALL]
                slope += single(scratch[2, ALL])
                if place >= 0:
                    d_log_tau[place, ALL] += scratch[3, ALL]
            for j in range(width):
                work.d_c[first + j, ALL] += basis[row, j, ALL] * slope
        of_squares = 0.5 if family == Family.GAUSSIAN else 0.0
        total += double(count) * (log_precision / 2) + summed - squares * of_squares
        if place >= 0:
            d_log_tau[place, ALL] += (count - squares) * 0.5
    return total


@in_place
def _integrate(hazards: Hazards, block: int, part: int, draw: Draw, work: Block) -> None:
    """One pass gives the cumulative hazard and its derivative in every multiplier."""
    cause, splines, pairs = hazards.about[part, 0], draw.baseline.shape[1], hazards.pairs
    design, rows, term = hazards.design, hazards.rows, hazards.term
    multiplier, moment = work.multiplier, work.moment
    offset, integral = single(0), single(0)
    for g in range(hazards.covariates.shape[1]):
        offset += draw.log_ratio[cause, g] * hazards.covariates[block, g, ALL]
    for t in range(splines):
        multiplier[t, ALL] = draw.baseline[cause, t]
    for p in range(len(pairs)):
        multiplier[splines + p, ALL] = draw.log_ratio[cause, pairs[p, 1]] * work.c[pairs[p, 0], ALL]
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
def _weight(hazards: Hazards, block: int, stretch: int, term: int, chances: np.ndarray) -> Any:
    log_weight = single(0)
    for v in range(len(chances)):
        log_weight += hazards.hits[block, stretch, term, v, ALL] * chances[v, 0]
        log_weight += hazards.misses[block, stretch, term, v, ALL] * chances[v, 1]
    return hazards.known[block, stretch, term, ALL] * exp(log_weight)


@in_place
def _results(hazards: Hazards, block: int, chances: np.ndarray, work: Block) -> Any:
    """The log chance of all of a patient's results. The spans between his tests are the first parts."""
    not_yet, terms, free, total = hazards.known.shape[1] - 1, hazards.known.shape[2], single(1), single(1e-36)
    for stretch in range(not_yet + 1):
        probability, weight = free, single(0)
        if 0 < stretch < not_yet:
            probability *= chance(work.integral[stretch - 1, ALL])
            free *= exp(-work.integral[stretch - 1, ALL])
        for term in range(terms):
            part = _weight(hazards, block, stretch, term, chances)
            work.onset[stretch, term, ALL] = part * probability
            weight += part
        if 0 < stretch < not_yet:
            work.slope[stretch - 1, ALL] = weight * free
        total += weight * probability
    later = single(0)
    for stretch in range(not_yet, -1, -1):
        if 0 < stretch < not_yet:
            work.slope[stretch - 1, ALL] = work.slope[stretch - 1, ALL] / total - later
        for term in range(terms):
            work.onset[stretch, term, ALL] /= total
            later += work.onset[stretch, term, ALL]
    return log(total)


@in_place
def event_terms(hazards: Hazards, block: int, draw: Draw, work: Block) -> Any:
    total, nodes = double(0), hazards.nodes
    for part in range(len(hazards.about)):
        kind = hazards.about[part, 1]
        work.integral[part, ALL] = 0
        if nodes[block, part, 0] == nodes[block, part, 1]:
            continue
        _integrate(hazards, block, part, draw, work)
        integral = work.integral[part, ALL]
        if kind == Kind.SURVIVED:
            total -= integral
            work.slope[part, ALL] = -1
        elif kind != Kind.TESTED:
            has = hazards.weights[nodes[block, part, 0], 0, ALL]
            factor = if_positive(has, integral if kind == Kind.EXACT else chance(integral), 1)
            total += log(factor)
            work.slope[part, ALL] = (single(1) if kind == Kind.EXACT else exp(-integral)) / factor
    if hazards.known.shape[1]:
        total += _results(hazards, block, draw.chances, work)
    return total


@in_place
def add_event_gradients(hazards: Hazards, block: int, draw: Draw, work: Block, weight: Any) -> None:
    """Those of the last `event_terms`, times each patient's `weight`."""
    splines, pairs, nodes = work.d_baseline.shape[1], hazards.pairs, hazards.nodes
    for stretch in range(hazards.known.shape[1]):
        for term in range(hazards.known.shape[2]):
            share = weight * work.onset[stretch, term, ALL]
            for v in range(len(draw.chances)):
                slope = hazards.hits[block, stretch, term, v, ALL] * draw.chances[v, 2]
                slope -= hazards.misses[block, stretch, term, v, ALL] * draw.chances[v, 3]
                work.d_chances[v, ALL] += share * slope
    for part in range(len(hazards.about)):
        if nodes[block, part, 0] == nodes[block, part, 1]:
            continue
        cause, slope = hazards.about[part, 0], weight * work.slope[part, ALL]
        d_offset = slope * work.integral[part, ALL]
        for g in range(hazards.covariates.shape[1]):
            work.d_log_ratio[cause, g, ALL] += d_offset * hazards.covariates[block, g, ALL]
        for t in range(splines):
            work.d_baseline[cause, t, ALL] += slope * work.moment[part, t, ALL]
        for p in range(len(pairs)):
            pull = slope * work.moment[part, splines + p, ALL]
            work.d_log_ratio[cause, pairs[p, 1], ALL] += pull * work.c[pairs[p, 0], ALL]
            work.d_c[pairs[p, 0], ALL] += pull * draw.log_ratio[cause, pairs[p, 1]]


@in_place
def take(by_lane: np.ndarray, j: int, weights: np.ndarray) -> float:
    """A row's weighted sum. The row is left empty for the next block."""
    total = 0.0
    for i in range(LANES):
        total += by_lane[j, i] * weights[0, i]
    by_lane[j, ALL] = 0
    return total
