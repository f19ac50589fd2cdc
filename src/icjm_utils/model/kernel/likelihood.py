"""One block's log-likelihood, up to a constant. Each function adds its gradients to the `d_` arrays."""

import numpy as np

from icjm_utils.model.basis import BASELINE_TERMS
from icjm_utils.model.kernel.layout import (
    BINOMIAL,
    LANES,
    STUDENT_T,
    SURVIVED,
    WITHIN,
    Hazards,
    Markers,
    compiled,
)

LOGS_EVERY = 8


@compiled
def exponentiate(values: np.ndarray) -> None:
    """exp in place, as a short series in x/1024 squared ten times: unlike a library call, it vectorises."""
    for i in range(LANES):
        x = min(max(values[i], -700.0), 700.0) / 1024
        y = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720 + x / 5040))))))
        for _ in range(10):
            y *= y
        values[i] = y


@compiled
def marker_terms(
    markers: Markers,
    block: int,
    log_precision: np.ndarray,
    c: np.ndarray,
    d_log_precision: np.ndarray,
    d_c: np.ndarray,
) -> float:
    total = 0.0
    basis, value, trials = markers.basis, markers.value, markers.trials
    level, slope, product = np.empty(LANES), np.empty(LANES), np.ones(LANES)
    for m in range(len(markers.about)):
        family, first, width, scale = markers.about[m]
        start, stop = markers.rows[block, m]
        df, precision = markers.df[m], 1.0 if family == BINOMIAL else np.exp(log_precision[scale])
        count = squares = 0.0
        for row in range(start, stop):
            level.fill(0)
            for j in range(width):
                for i in range(LANES):
                    level[i] += basis[row, j, i] * c[first + j, i]
            if family == BINOMIAL:
                for i in range(LANES):
                    slope[i] = -abs(level[i])
                exponentiate(slope)
                for i in range(LANES):
                    if trials[row, i] > 0:
                        softplus = max(level[i], 0.0) + np.log(1 + slope[i])
                        total += value[row, i] * level[i] - trials[row, i] * softplus
                        chance = (1.0 if level[i] > 0 else slope[i]) / (1 + slope[i])
                        slope[i] = value[row, i] - trials[row, i] * chance
            elif family == STUDENT_T:
                for i in range(LANES):
                    residual = value[row, i] - level[i]
                    spread = 1 + residual * residual * (precision / df)
                    product[i] *= spread
                    slope[i] = residual * (precision * (df + 1) / df) / spread
                    squares += slope[i] * residual
                    count += trials[row, i]
                if (stop - row) % LOGS_EVERY == 1:  # one logarithm serves several measurements
                    for i in range(LANES):
                        total -= (df + 1) / 2 * np.log(product[i])
                    product.fill(1)
            else:
                for i in range(LANES):
                    residual = value[row, i] - level[i]
                    slope[i] = residual * precision
                    squares += slope[i] * residual
                    count += trials[row, i]
            for j in range(width):
                for i in range(LANES):
                    d_c[first + j, i] += basis[row, j, i] * slope[i]
        if family != BINOMIAL:
            total += count * log_precision[scale] / 2 - (0.0 if family == STUDENT_T else squares / 2)
            d_log_precision[scale] += (count - squares) / 2
    return total


@compiled
def event_terms(
    hazards: Hazards,
    block: int,
    baseline: np.ndarray,
    log_ratio: np.ndarray,
    c: np.ndarray,
    d_baseline: np.ndarray,
    d_log_ratio: np.ndarray,
    d_c: np.ndarray,
) -> float:
    total = 0.0
    covariates, pairs, design, weights = hazards.covariates, hazards.pairs, hazards.design, hazards.weights
    rows, terms = hazards.rows, hazards.term
    multiplier = np.empty((BASELINE_TERMS + len(pairs), LANES))
    moment = np.empty_like(multiplier)
    offset, hazard, integral, slope = np.empty(LANES), np.empty(LANES), np.empty(LANES), np.empty(LANES)
    for factor in range(len(hazards.about)):
        cause, kind = hazards.about[factor]
        start, stop = hazards.nodes[block, factor]
        if start == stop:
            continue
        offset.fill(0)
        for g in range(covariates.shape[1]):
            gamma = log_ratio[cause, g]
            for i in range(LANES):
                offset[i] += gamma * covariates[block, g, i]
        for t in range(BASELINE_TERMS):
            entry = baseline[cause, t]
            for i in range(LANES):
                multiplier[t, i] = entry
        for p in range(len(pairs)):
            effect, alpha = pairs[p, 0], log_ratio[cause, pairs[p, 1]]
            for i in range(LANES):
                multiplier[BASELINE_TERMS + p, i] = alpha * c[effect, i]

        # One pass gives the integral and its derivative in every multiplier.
        integral.fill(0)
        moment.fill(0)
        for node in range(start, stop):
            for i in range(LANES):
                hazard[i] = offset[i]
            in_fours = rows[node + 1] - (rows[node + 1] - rows[node]) % 4
            for row in range(rows[node], in_fours, 4):  # four rows at a time spare loads and stores
                t0, t1, t2, t3 = terms[row], terms[row + 1], terms[row + 2], terms[row + 3]
                for i in range(LANES):
                    pair = design[row, i] * multiplier[t0, i] + design[row + 1, i] * multiplier[t1, i]
                    other = design[row + 2, i] * multiplier[t2, i] + design[row + 3, i] * multiplier[t3, i]
                    hazard[i] += pair + other
            for row in range(in_fours, rows[node + 1]):
                t = terms[row]
                for i in range(LANES):
                    hazard[i] += design[row, i] * multiplier[t, i]
            exponentiate(hazard)
            for i in range(LANES):
                hazard[i] *= weights[node, i]
                integral[i] += hazard[i]
            for row in range(rows[node], rows[node + 1]):
                t = terms[row]
                for i in range(LANES):
                    moment[t, i] += design[row, i] * hazard[i]

        for i in range(LANES):
            if kind == SURVIVED or weights[start, i] == 0:
                total -= integral[i]
                slope[i] = -1
            elif kind == WITHIN:
                chance = -np.expm1(-integral[i])
                total += np.log(chance)
                slope[i] = (1 - chance) / chance
            else:
                total += np.log(integral[i])
                slope[i] = 1 / integral[i]

        for g in range(covariates.shape[1]):
            summed = 0.0
            for i in range(LANES):
                summed += slope[i] * integral[i] * covariates[block, g, i]
            d_log_ratio[cause, g] += summed
        for t in range(BASELINE_TERMS):
            summed = 0.0
            for i in range(LANES):
                summed += slope[i] * moment[t, i]
            d_baseline[cause, t] += summed
        for p in range(len(pairs)):
            effect, alpha, summed = pairs[p, 0], log_ratio[cause, pairs[p, 1]], 0.0
            for i in range(LANES):
                pull = slope[i] * moment[BASELINE_TERMS + p, i]
                summed += pull * c[effect, i]
                d_c[effect, i] += pull * alpha
            d_log_ratio[cause, pairs[p, 1]] += summed
    return total
