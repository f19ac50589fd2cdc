"""The log posterior density and its gradient: the priors, and the loop over blocks of patients."""

from typing import NamedTuple

import numpy as np

from icjm_utils.compiling import inlined
from icjm_utils.inference.kernel import likelihood
from icjm_utils.inference.kernel.lanes import ALL, LANES, exp, log, single
from icjm_utils.inference.kernel.layout import Approximations, Hazards, Late, Markers
from icjm_utils.inference.kernel.likelihood import Block, Draw, new_block, take
from icjm_utils.inference.kernel.whitening import new_work, pull_back, summed, whiten, write

# The variables of `Problem.coordinates`, in the order that they have there and in the sampler's vector.
BETA, LOG_PRECISION, ROOT, LOG_RATIO, CHANCES, SMOOTHING, BASELINE, END = range(8)


class Population(NamedTuple):
    """The sampler's first coordinates x give the population's variables as `centre + x @ scaling`.

    The rest are the patients' z, by effect and then patient.
    """

    centre: np.ndarray
    scaling: np.ndarray
    starts: np.ndarray  # where each variable begins, and where the last ends
    fixed: np.ndarray  # (blocks, fixed terms, lanes)
    fixed_coefficient: np.ndarray  # (fixed terms,): the coefficient that each one moves
    effect_sigma: np.ndarray  # (q,): the place among the sigmas of each effect's marker, or -1
    rough_log_precision: np.ndarray
    in_hazard: np.ndarray
    typical: np.ndarray
    log_rates: np.ndarray
    baseline_information: np.ndarray
    penalty_values: np.ndarray
    penalty_vectors: np.ndarray
    normal_sds: np.ndarray  # of the fixed effects and of the log hazard ratios
    gamma_priors: np.ndarray  # shape and rate of the residual precision, the smoothing and the Wishart scale
    chance_limits: np.ndarray  # (estimated chances, 2)


class Inputs(NamedTuple):
    population: Population
    patients: Approximations
    markers: Markers
    hazards: Hazards
    late: Late
    coefficients: np.ndarray  # filled in, if it has rows


@inlined
def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Of the transpose of `left`, and `right`."""
    out = np.zeros(left.shape)
    for s in range(len(left)):
        for j in range(len(left)):
            for k in range(len(left)):
                out[j, k] += left[s, j] * right[s, k]
    return out


@inlined
def _place(j: int, k: int, q: int) -> int:
    """Of an entry of Omega's Cholesky factor. The logs of its diagonal come first, then the entries below."""
    return q + j * (j - 1) // 2 + k if k < j else j


@inlined
def _inverse_root(root: np.ndarray, q: int) -> np.ndarray:
    inverse = np.zeros((q, q))
    for j in range(q):
        inverse[j, j] = np.exp(-root[j])
        for k in range(j):
            for s in range(k, j):
                inverse[j, k] -= root[_place(j, s, q)] * inverse[s, k] * inverse[j, j]
    return inverse


@inlined
def _chances(population: Population, theta: np.ndarray) -> np.ndarray:
    chances = np.empty((len(population.chance_limits), 4))
    for v in range(len(chances)):
        low, high = population.chance_limits[v, 0], population.chance_limits[v, 1]
        r = low + (high - low) / (1 + np.exp(-theta[population.starts[CHANCES] + v]))
        hit, miss = max(r, 1e-12), max(1 - r, 1e-12)
        chances[v, 0], chances[v, 1] = np.log(hit), np.log(miss)
        chances[v, 2], chances[v, 3] = 1 / hit, 1 / miss
    return chances


@inlined
def _take_hazards(population: Population, draw: Draw, work: Block, weights: np.ndarray) -> None:
    """Add the lanes' gradients in the hazards' parameters and the chances, each lane with its weight."""
    at, (causes, terms) = population.starts, population.in_hazard.shape
    for cause in range(causes):
        for t in range(draw.baseline.shape[1]):
            draw.d_baseline[cause, t] += take(work.d_baseline[cause], t, weights)
        for t in range(terms):
            slope = take(work.d_log_ratio[cause], t, weights)
            draw.d_theta[at[LOG_RATIO] + cause * terms + t] += slope * population.in_hazard[cause, t]
    for v in range(len(work.d_chances)):
        draw.d_theta[at[CHANCES] + v] += take(work.d_chances, v, weights)


@inlined
def _patient_terms(inputs: Inputs, draw: Draw, z: np.ndarray, d_z: np.ndarray) -> float:
    """The sums over patients, but for the log|W|/2 of their prior."""
    population, patients, hazards = inputs.population, inputs.patients, inputs.hazards
    at, fixed, theta = population.starts, population.fixed, draw.theta
    q, size = patients.precision.shape[1], patients.precision.shape[2]
    n, log_tau, trust = len(z) // q, theta[at[LOG_PRECISION] : at[ROOT]], np.ones(q)
    for j in range(q):
        place = population.effect_sigma[j]
        if place >= 0:
            trust[j] = np.exp(log_tau[place] - population.rough_log_precision[place])
    work, lanes = new_work(q, size), new_block(hazards, draw, size)
    total, scratch = np.zeros((1, LANES)), np.zeros((4, LANES))
    d_lanes = np.zeros((at[ROOT], LANES))  # the gradient in beta and the log precisions, by lane
    d_log_tau = d_lanes[at[LOG_PRECISION] :]
    for block in range(len(fixed)):
        used = min(LANES, n - block * LANES)
        for j in range(q):
            own = z[j * n + block * LANES :]
            work.z[j, ALL] = 0
            for i in range(used):
                work.z[j, i] = own[i]
        for k in range(size):
            work.mean[k, ALL] = 0
        for p in range(fixed.shape[1]):
            work.mean[population.fixed_coefficient[p], ALL] += theta[p] * fixed[block, p, ALL]
        total[0, ALL] += whiten(patients, block, draw.w, trust, work)
        write(work.c, block, inputs.coefficients)

        for k in range(size):
            lanes.c[k, ALL], lanes.d_c[k, ALL] = work.c[k, ALL], 0
        total[0, ALL] += likelihood.marker_terms(inputs.markers, block, log_tau, d_log_tau, lanes, scratch)
        total[0, ALL] += likelihood.event_terms(hazards, block, draw, lanes)
        likelihood.add_event_gradients(hazards, block, draw, lanes, single(1))
        for k in range(size):
            work.d_c[k, ALL] = lanes.d_c[k, ALL]
        pull_back(patients, block, draw.w, trust, work)
        for p in range(fixed.shape[1]):
            d_lanes[p, ALL] += work.d_mean[population.fixed_coefficient[p], ALL] * fixed[block, p, ALL]
        for j in range(q):
            own = d_z[j * n + block * LANES :]
            for i in range(used):
                own[i] = work.d_z[j, i]

    for j in range(at[ROOT]):
        draw.d_theta[j] = summed(d_lanes, j)
    for j in range(q):
        place = population.effect_sigma[j]
        if place >= 0:
            draw.d_theta[at[LOG_PRECISION] + place] += summed(work.d_trust, j) * trust[j]
        for k in range(q):
            draw.d_w[j, k] = (summed(work.d_w[j], k) + summed(work.d_w[k], j)) / 2
    _take_hazards(population, draw, lanes, np.ones((1, LANES), np.float32))
    return summed(total, 0)


@inlined
def _late_terms(inputs: Inputs, draw: Draw) -> float:
    """Minus the log chance of selection of the patients who joined late: a mean over points of their effects.

    Each point's gradients are weighted by its chance, and their sum is divided by the sum of those.
    """
    population, random, (hazards, points) = inputs.population, inputs.patients.random, inputs.late
    fixed, q, size = population.fixed, len(random), inputs.patients.precision.shape[2]
    at, theta, d_theta = population.starts[ROOT], draw.theta, draw.d_theta
    root, work, total = np.zeros((q, q)), new_block(hazards, draw, size), 0.0
    for j in range(q):
        for k in range(j + 1):
            root[j, k] = theta[at + _place(j, k, q)] if k < j else np.exp(theta[at + j])
    mean, d_mean = np.zeros((size, LANES), np.float32), np.zeros((size, LANES), np.float32)
    d_root, rows = np.zeros((q * q, LANES), np.float32), np.zeros((2, LANES), np.float32)
    for block in range(len(points)):
        for k in range(size):
            mean[k, ALL], d_mean[k, ALL] = 0, 0
        for p in range(fixed.shape[1]):
            mean[population.fixed_coefficient[p], ALL] += theta[p] * fixed[block, p, ALL]
        selected = single(0)
        for s in range(points.shape[1]):
            for k in range(size):
                work.c[k, ALL], work.d_c[k, ALL] = mean[k, ALL], 0
            for j in range(q):
                for k in range(j + 1):
                    work.c[random[j], ALL] += root[j, k] * points[block, s, k, ALL]
            chance = exp(likelihood.event_terms(hazards, block, draw, work))
            likelihood.add_event_gradients(hazards, block, draw, work, chance)
            selected += chance
            for k in range(size):
                d_mean[k, ALL] += work.d_c[k, ALL]
            for j in range(q):
                for k in range(j + 1):
                    d_root[j * q + k, ALL] += work.d_c[random[j], ALL] * points[block, s, k, ALL]

        rows[0, ALL], rows[1, ALL] = -1 / selected, log(selected * (1 / points.shape[1]))
        total -= summed(rows, 1)
        _take_hazards(population, draw, work, rows)
        for j in range(q):
            for k in range(j + 1):
                d_theta[at + _place(j, k, q)] += take(d_root, j * q + k, rows) * (1 if k < j else root[j, j])
        for p in range(fixed.shape[1]):
            rows[1, ALL] = d_mean[population.fixed_coefficient[p], ALL] * fixed[block, p, ALL]
            d_theta[p] += take(rows, 1, rows)
    return total


@inlined
def _hazard_parameters(
    population: Population, theta: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The spline coefficients, the log hazard ratios, and the scale of each raw spline coordinate."""
    at, splines = population.starts, len(population.penalty_values)
    causes, terms = population.in_hazard.shape
    baseline, scale = np.zeros((causes, splines)), np.zeros((causes, splines))
    log_ratio = np.zeros((causes, terms))
    for cause in range(causes):
        smoothing, level = np.exp(theta[at[SMOOTHING] + cause]), population.log_rates[cause]
        for t in range(terms):
            log_ratio[cause, t] = theta[at[LOG_RATIO] + cause * terms + t] * population.in_hazard[cause, t]
            level -= log_ratio[cause, t] * population.typical[t]
        for e in range(splines):
            precision = smoothing * population.penalty_values[e] + population.baseline_information[cause]
            scale[cause, e] = 1 / np.sqrt(precision)
            baseline[cause, e] += level
            along = theta[at[BASELINE] + cause * splines + e] * scale[cause, e]
            for t in range(splines):
                baseline[cause, t] += population.penalty_vectors[t, e] * along
    return baseline, log_ratio, scale


@inlined
def _baseline_prior(population: Population, draw: Draw, scale: np.ndarray) -> float:
    """The P-spline prior, and the gradient's way back from the spline coefficients."""
    at, (causes, terms), splines = population.starts, population.in_hazard.shape, scale.shape[1]
    theta, d_theta = draw.theta, draw.d_theta
    vectors, total = population.penalty_vectors, 0.0
    for cause in range(causes):
        j = at[SMOOTHING] + cause
        smoothing, d_level = np.exp(theta[j]), 0.0
        for e in range(splines):
            along = d_along = constant = 0.0
            for t in range(splines):
                along += vectors[t, e] * draw.baseline[cause, t]
                d_along += vectors[t, e] * draw.d_baseline[cause, t]
                constant += vectors[t, e]
            stiffness, raw = smoothing * population.penalty_values[e], at[BASELINE] + cause * splines + e
            total += (theta[j] - stiffness * along**2) / 2 + np.log(scale[cause, e])
            d_along -= stiffness * along
            d_theta[raw] = d_along * scale[cause, e]
            d_log_scale = d_theta[raw] * theta[raw] + 1
            d_theta[j] += (1 - stiffness * (along**2 + d_log_scale * scale[cause, e] ** 2)) / 2
            d_level += d_along * constant
        for t in range(terms):
            slope = d_level * population.typical[t] * population.in_hazard[cause, t]
            d_theta[at[LOG_RATIO] + cause * terms + t] -= slope
    return total


@inlined
def _covariance_prior(population: Population, draw: Draw, inverse: np.ndarray) -> float:
    """With the patients' log|W|/2, and the gradient's way back from W to Omega's factor."""
    w, d_w, at = draw.w, draw.d_w, population.starts[ROOT]
    q, rate, total = len(w), population.gamma_priors[2, 1], 0.0
    power = (q + 1) / 2 + population.gamma_priors[2, 0]
    for j in range(q):
        total -= power * np.log(rate + 2 * w[j, j])
        d_w[j, j] -= 2 * power / (rate + 2 * w[j, j])
    descent = _product(w, d_w)
    for j in range(q):
        exponent = len(population.fixed) * LANES + q + 1 + j
        total -= exponent * draw.theta[at + j]
        for k in range(j + 1):
            slope = 0.0
            for s in range(k + 1):
                slope -= 2 * descent[j, s] * inverse[k, s]
            draw.d_theta[at + _place(j, k, q)] += slope if k < j else slope / inverse[j, j] - exponent
    return total


@inlined
def log_density(x: np.ndarray, gradient: np.ndarray, inputs: Inputs) -> float:
    """Up to a constant."""
    population, q = inputs.population, len(inputs.patients.random)
    at, scaling = population.starts, population.scaling
    theta, d_theta, free = np.empty(at[END]), np.zeros(at[END]), len(scaling)
    for j in range(at[END]):
        theta[j] = population.centre[j]
    for k in range(free):
        for j in range(at[END]):
            theta[j] += x[k] * scaling[k, j]

    inverse = _inverse_root(theta[at[ROOT] : at[LOG_RATIO]], q)
    baseline, log_ratio, scale = _hazard_parameters(population, theta)
    w, d_w, d_baseline = _product(inverse, inverse), np.zeros((q, q)), np.zeros(baseline.shape)
    draw = Draw(theta, d_theta, w, d_w, baseline, d_baseline, log_ratio, _chances(population, theta))
    total = _patient_terms(inputs, draw, x[free:], gradient[free:])
    if len(inputs.late.points):
        total += _late_terms(inputs, draw)
    total += _baseline_prior(population, draw, scale)
    total += _covariance_prior(population, draw, inverse)
    for variable in (BETA, LOG_RATIO):
        sd = population.normal_sds[int(variable == LOG_RATIO)]
        for j in range(at[variable], at[variable + 1]):
            total -= (theta[j] / sd) ** 2 / 2
            d_theta[j] -= theta[j] / sd**2
    for variable in (LOG_PRECISION, SMOOTHING):
        prior = population.gamma_priors[int(variable == SMOOTHING)]
        for j in range(at[variable], at[variable + 1]):
            total += prior[0] * theta[j] - prior[1] * np.exp(theta[j])
            d_theta[j] += prior[0] - prior[1] * np.exp(theta[j])
    for v in range(len(population.chance_limits)):  # uniform priors, sampled on the logit scale
        j, width = at[CHANCES] + v, population.chance_limits[v, 1] - population.chance_limits[v, 0]
        share = 1 / (1 + np.exp(-theta[j]))
        total += np.log(share * (1 - share))
        d_theta[j] = d_theta[j] * width * share * (1 - share) + 1 - 2 * share

    for k in range(free):
        slope = 0.0
        for j in range(at[END]):
            slope += scaling[k, j] * d_theta[j]
        gradient[k] = slope
    return total
