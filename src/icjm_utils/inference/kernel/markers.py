"""One block's marker log-likelihood, up to a constant, with its gradients added to the `d_` arrays."""

import math
from typing import Any

import numpy as np

from icjm_utils.compiling import in_place
from icjm_utils.inference.kernel.lanes import ALL, LANES, double, exp, if_positive, log, single
from icjm_utils.inference.kernel.layout import (
    BINOMIAL,
    CDF_REACH,
    CDF_STEP,
    GAUSSIAN,
    NEGATIVE_BINOMIAL,
    POISSON,
    STUDENT_T,
    Markers,
)

SINGLE_FACTORS_IN_A_LOG = 4  # a logarithm costs far more than a product, and so few fit in single precision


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
    if family == POISSON:
        return count * level - mean, count - mean, 0.0
    size = math.exp(log_size)
    spread, slope = math.log1p(mean / size), (count - mean) * size / (size + mean)
    value = (
        math.lgamma(count + size) - math.lgamma(size) + count * (level - log_size) - (count + size) * spread
    )
    return value, slope, size * (_digamma(count + size) - _digamma(size) - spread) - slope


@in_place
def _one_by_one(markers: Markers, m: int, row: int, log_precision: float, lanes: np.ndarray) -> None:
    """Counts and censored values, in double precision. From the level in `lanes`, fill its other rows."""
    family = markers.about[m, 0]
    for i in range(LANES):
        value, found = float(markers.value[row, i]), (0.0, 0.0, 0.0)
        if markers.trials[row, i] < 0:
            found = _below(markers.log_cdf[m], value - lanes[0, i], log_precision)
        elif markers.trials[row, i] > 0 and family in (POISSON, NEGATIVE_BINOMIAL):
            found = _count(family, value, lanes[0, i], log_precision)
        lanes[1, i], lanes[2, i], lanes[3, i] = found


@in_place
def marker_terms(
    markers: Markers,
    block: int,
    log_precisions: np.ndarray,
    c: np.ndarray,
    d_log_precision: np.ndarray,
    d_c: np.ndarray,
    scratch: np.ndarray,
) -> Any:
    basis, total = markers.basis, double(0)
    for m in range(len(markers.about)):
        family, place = markers.about[m, 0], markers.about[m, 3]
        first, width = markers.about[m, 1], markers.about[m, 2]
        log_precision = log_precisions[place] if place >= 0 else 0.0
        df, precision = markers.df[m], math.exp(log_precision)
        summed, count, squares = single(0), single(0), single(0)
        spreads = single(1)
        for row in range(markers.rows[block, m, 0], markers.rows[block, m, 1]):
            value, trials = markers.value[row, ALL], markers.trials[row, ALL]
            level, slope = single(0), single(0)
            for j in range(width):
                level += basis[row, j, ALL] * c[first + j, ALL]
            if family == BINOMIAL:
                odds = exp(if_positive(level, -level, level))
                summed += value * level - trials * (if_positive(level, level, 0) + log(1 + odds))
                slope = value - trials * if_positive(level, 1, odds) / (1 + odds)
            elif family in (GAUSSIAN, STUDENT_T):
                residual = if_positive(trials, value - level, 0)
                slope = residual * precision
                if family == STUDENT_T:
                    spread = 1 + residual * slope * (1 / df)
                    spreads *= spread
                    if row % SINGLE_FACTORS_IN_A_LOG == 0 or row == markers.rows[block, m, 1] - 1:
                        summed -= log(spreads) * ((df + 1) / 2)
                        spreads = single(1)
                    slope *= ((df + 1) / df) / spread
                squares += slope * residual
                count += if_positive(trials, 1, 0)
            if markers.any_below[row] or family in (POISSON, NEGATIVE_BINOMIAL):
                scratch[0, ALL] = level
                _one_by_one(markers, m, row, log_precision, scratch)
                total += scratch[1, ALL]
                slope += single(scratch[2, ALL])
                if place >= 0:
                    d_log_precision[place, ALL] += scratch[3, ALL]
            for j in range(width):
                d_c[first + j, ALL] += basis[row, j, ALL] * slope
        total += double(count) * (log_precision / 2) + summed - squares * (0.5 if family == GAUSSIAN else 0.0)
        if place >= 0:
            d_log_precision[place, ALL] += (count - squares) * 0.5
    return total
