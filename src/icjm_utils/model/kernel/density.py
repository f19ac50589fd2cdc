"""The log posterior density and its gradient: the priors, and the loop over blocks of patients."""

from typing import NamedTuple

import numpy as np

from icjm_utils.model.basis import BASELINE_TERMS
from icjm_utils.model.kernel import whitening
from icjm_utils.model.kernel.layout import LANES, Hazards, Markers, Patients, compiled
from icjm_utils.model.kernel.likelihood import event_terms, marker_terms


class Population(NamedTuple):
    """The sampler's first coordinates x give the population parameters as `centre + scaling @ x`."""

    centre: np.ndarray
    scaling: np.ndarray
    starts: np.ndarray  # where each variable of `Problem.start` begins, and where the last ends
    typical: np.ndarray
    baseline_information: np.ndarray
    penalty_values: np.ndarray
    penalty_vectors: np.ndarray
    coefficient_sd: float
    gamma_priors: np.ndarray  # shape and rate of the residual precision, the smoothing and the Wishart scale


@compiled
def product(left: np.ndarray, right: np.ndarray, transpose_left: bool, transpose_right: bool) -> np.ndarray:
    q = len(left)
    out = np.zeros((q, q))
    for j in range(q):
        for k in range(q):
            for s in range(q):
                a = left[s, j] if transpose_left else left[j, s]
                out[j, k] += a * (right[k, s] if transpose_right else right[s, k])
    return out


@compiled
def inverse_root(log_diagonal: np.ndarray, below: np.ndarray) -> np.ndarray:
    """The inverse of Omega's Cholesky factor."""
    q = len(log_diagonal)
    inverse = np.zeros((q, q))
    for j in range(q):
        inverse[j, j] = np.exp(-log_diagonal[j])
        for k in range(j):
            for s in range(k, j):
                inverse[j, k] -= below[j * (j - 1) // 2 + s] * inverse[s, k] * inverse[j, j]
    return inverse


@compiled
def patient_terms(
    patients: Patients,
    markers: Markers,
    hazards: Hazards,
    z_all: np.ndarray,
    values: tuple[np.ndarray, ...],
    gradients: tuple[np.ndarray, ...],
    d_z_all: np.ndarray,
    coefficients: np.ndarray,
) -> float:
    """Everything that is a sum over patients, but for the (n/2) log|W| of their normal prior."""
    beta, log_precision, w, baseline, log_ratio = values
    d_beta, d_log_precision, d_w, d_baseline, d_log_ratio = gradients
    blocks, q, _ = patients.shift.shape
    fixed, shift, n = patients.fixed, patients.shift, patients.size
    g, r, d_w_lanes = np.zeros((q, q, LANES)), np.zeros((q, q, LANES)), np.zeros((q, q, LANES))
    work, row = np.zeros((11, q, LANES)), np.empty(LANES)
    z, mean, gap, c, effects, restoring = work[0], work[1], work[2], work[3], work[4], work[5]
    d_c, d_z, pull, first, second = work[6], work[7], work[8], work[9], work[10]
    total = 0.0
    for block in range(blocks):
        used = min(LANES, n - block * LANES)
        work.fill(0)
        for j in range(q):
            stretch = z_all[j * n + block * LANES :]
            for i in range(used):
                z[j, i] = stretch[i]
            for i in range(LANES):
                first[j, i] = shift[block, j, i]
        for p in range(len(beta)):
            effect, entry = patients.fixed_effect[p], beta[p]
            for i in range(LANES):
                mean[effect, i] += entry * fixed[block, p, i]

        total += whitening.invert_factor(w, patients.precision[block], g, r, row)
        whitening.add_shared_times(w, mean, first)
        whitening.lower_times(r, first, second)
        whitening.upper_times(r, second, first)
        whitening.upper_times(r, z, second)
        for j in range(q):
            for i in range(LANES):
                c[j, i] = first[j, i] + second[j, i]
            for i in range(LANES):
                gap[j, i] = mean[j, i] - first[j, i]
            for i in range(LANES):
                effects[j, i] = c[j, i] - mean[j, i]
        whitening.add_shared_times(w, effects, restoring)
        for j in range(q):
            for i in range(LANES):
                total -= effects[j, i] * restoring[j, i] / 2
                d_c[j, i] = -restoring[j, i]

        total += marker_terms(markers, block, log_precision, c, d_log_precision, d_c)
        total += event_terms(hazards, block, baseline, log_ratio, c, d_baseline, d_log_ratio, d_c)

        whitening.lower_times(r, d_c, d_z)
        whitening.upper_times(r, d_z, pull)
        whitening.add_precision_gradient(r, z, d_z, pull, gap, effects, first, row, d_w_lanes)
        whitening.add_shared_times(w, pull, restoring)  # now the gradient in the mean
        for p in range(len(beta)):
            effect, summed = patients.fixed_effect[p], 0.0
            for i in range(LANES):
                summed += restoring[effect, i] * fixed[block, p, i]
            d_beta[p] += summed
        for j in range(q):
            stretch = d_z_all[j * n + block * LANES :]
            for i in range(used):
                stretch[i] = d_z[j, i]
            for i in range(used if len(coefficients) else 0):
                coefficients[block * LANES + i, j] = c[j, i]
    for j in range(q):
        for k in range(q):
            summed = 0.0
            for i in range(LANES):
                summed += d_w_lanes[j, k, i] + d_w_lanes[k, j, i]
            d_w[j, k] = summed / 2
    return total


@compiled
def log_density(
    x: np.ndarray,
    population: Population,
    patients: Patients,
    markers: Markers,
    hazards: Hazards,
    coefficients: np.ndarray,
) -> tuple[float, np.ndarray]:
    """Up to a constant. x ends with z, by effect and then patient; `coefficients` is filled if not empty."""
    at, scaling, typical = population.starts, population.scaling, population.typical
    eigenvalues, eigenvectors = population.penalty_values, population.penalty_vectors
    size, terms = at[7], len(typical)
    theta, d_theta, gradient = population.centre.copy(), np.zeros(size), np.zeros(len(x))
    for j in range(size):
        summed = 0.0
        for k in range(size):
            summed += scaling[j, k] * x[k]
        theta[j] += summed

    inverse = inverse_root(theta[at[2] : at[3]], theta[at[3] : at[4]])
    w, q = product(inverse, inverse, True, False), len(inverse)
    log_ratio, d_log_ratio = theta[at[6] :].reshape(2, terms), d_theta[at[6] :].reshape(2, terms)
    raw, d_raw = (
        theta[at[5] : at[6]].reshape(2, BASELINE_TERMS),
        d_theta[at[5] : at[6]].reshape(2, BASELINE_TERMS),
    )
    baseline, d_baseline, scale = np.zeros(raw.shape), np.zeros(raw.shape), np.zeros(raw.shape)
    for cause in range(2):
        smoothing, offset = np.exp(theta[at[4] + cause]), 0.0
        for t in range(terms):
            offset += log_ratio[cause, t] * typical[t]
        for e in range(BASELINE_TERMS):
            scale[cause, e] = 1 / np.sqrt(smoothing * eigenvalues[e] + population.baseline_information[cause])
            baseline[cause, e] -= offset
            for t in range(BASELINE_TERMS):
                baseline[cause, t] += eigenvectors[t, e] * raw[cause, e] * scale[cause, e]

    d_w = np.zeros((q, q))
    values = theta[: at[1]], theta[at[1] : at[2]], w, baseline, log_ratio
    gradients = d_theta[: at[1]], d_theta[at[1] : at[2]], d_w, d_baseline, d_log_ratio
    total = patient_terms(
        patients, markers, hazards, x[size:], values, gradients, gradient[size:], coefficients
    )

    for j in range(size):
        if j < at[1] or j >= at[6]:
            total -= (theta[j] / population.coefficient_sd) ** 2 / 2
            d_theta[j] -= theta[j] / population.coefficient_sd**2
        elif j < at[2] or at[4] <= j < at[5]:
            shape, rate = population.gamma_priors[0 if j < at[2] else 1]
            total += shape * theta[j] - rate * np.exp(theta[j])
            d_theta[j] += shape - rate * np.exp(theta[j])

    for cause in range(2):  # the P-spline prior, and back from the spline coefficients to `raw`
        j = at[4] + cause
        smoothing, d_offset = np.exp(theta[j]), 0.0
        for e in range(BASELINE_TERMS):
            along = d_along = constant = 0.0
            for t in range(BASELINE_TERMS):
                along += eigenvectors[t, e] * baseline[cause, t]
                d_along += eigenvectors[t, e] * d_baseline[cause, t]
                constant += eigenvectors[t, e]
            stiffness = smoothing * eigenvalues[e]
            total += (theta[j] - stiffness * along**2) / 2 + np.log(scale[cause, e])
            d_along -= stiffness * along
            d_raw[cause, e] = d_along * scale[cause, e]
            d_log_scale = d_raw[cause, e] * raw[cause, e] + 1
            d_theta[j] += (1 - stiffness * (along**2 + d_log_scale * scale[cause, e] ** 2)) / 2
            d_offset -= d_along * constant
        for t in range(terms):
            d_log_ratio[cause, t] += d_offset * typical[t]

    shape, rate = population.gamma_priors[2]  # the covariance prior, and back from W to Omega's factor
    power = (q + 1) / 2 + shape
    for j in range(q):
        total -= power * np.log(rate + 2 * w[j, j])
        d_w[j, j] -= 2 * power / (rate + 2 * w[j, j])
    half_descent = product(product(w, d_w, False, False), inverse, False, True)
    for j in range(q):
        exponent = len(patients.shift) * LANES + q + 1 + j
        total -= exponent * theta[at[2] + j]
        d_theta[at[2] + j] = -2 * half_descent[j, j] / inverse[j, j] - exponent
        for k in range(j):
            d_theta[at[3] + j * (j - 1) // 2 + k] = -2 * half_descent[j, k]

    for j in range(size):
        entry = d_theta[j]
        for k in range(size):
            gradient[k] += scaling[j, k] * entry
    return total, gradient
