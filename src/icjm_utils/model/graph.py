"""The ICJM as a PyMC model. This states the model; `kernel` is a faster copy tested against it."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable as Tensor

from icjm_utils.model.basis import BASELINE_TERMS, baseline_penalty
from icjm_utils.model.posterior import coordinates
from icjm_utils.model.problem import (
    COEFFICIENT_SD,
    PENALTY_VALUES,
    PENALTY_VECTORS,
    RESIDUAL_PRECISION_PRIOR,
    SMOOTHING_PRIOR,
    WISHART_SCALE_PRIOR,
    Problem,
)


def build_model(problem: Problem, parameterisation: str = "whitened") -> pm.Model:
    design, histories = problem.design, problem.histories
    with pm.Model(coords=coordinates(design) | {"patient": range(len(histories))}) as model:
        beta = pm.Normal("beta", 0, COEFFICIENT_SD, dims="fixed_term")
        mean = (histories.fixed * beta) @ design.fixed_to_effect
        root = covariance_prior(design.n_effects)
        coefficients = patient_coefficients(problem, mean, root, parameterisation)
        marker_likelihood(problem, coefficients)
        event_likelihood(problem, coefficients, *hazard_priors(problem))
    return model


def covariance_prior(q: int) -> Tensor:
    """Omega ~ InverseWishart(q + 1, 4 diag(a)) with each Gamma-distributed a_j integrated out."""
    log_diagonal = pm.Flat("root_log_diagonal", dims="effect")
    root = pt.diag(pt.exp(log_diagonal))
    if q > 1:
        root = root[np.tril_indices(q, -1)].set(pm.Flat("root_below", shape=q * (q - 1) // 2))
    pm.Deterministic("covariance", root @ root.T, dims=("effect", "other_effect"))

    (shape, rate), df = WISHART_SCALE_PRIOR, q + 1
    precision_diagonal = pt.square(pt.linalg.inv(root)).sum(axis=0)
    log_prior = -(df + q + 1) * log_diagonal - (df / 2 + shape) * pt.log(rate + 2 * precision_diagonal)
    log_jacobian = (q + 1 - np.arange(q)) * log_diagonal
    pm.Potential("covariance_prior", pt.sum(log_prior + log_jacobian))
    return root


def patient_coefficients(problem: Problem, mean: Tensor, root: Tensor, parameterisation: str) -> Tensor:
    """c_i = beta + u_i ~ Normal(mean_i, Omega), in any of three coordinates with the same posterior."""
    dims = ("patient", "effect")
    if parameterisation == "centred":
        return pm.MvNormal("coefficients", mean, chol=root, dims=dims)
    if parameterisation == "non_centred":
        return pm.Deterministic("coefficients", mean + pm.Normal("z", dims=dims) @ root.T, dims=dims)

    # Whitened: z_i is close to standard normal in the posterior, whatever the population parameters are.
    z = pm.Flat("z", dims=dims)
    precision = pt.linalg.inv(root @ root.T)
    factor = pt.linalg.cholesky(precision + problem.stand_in.precision[:, 0])
    shift = mean @ precision + problem.stand_in.shift[:, 0]
    centre = pt.linalg.solve_triangular(factor, shift, lower=True, b_ndim=1)
    value = pt.linalg.solve_triangular(factor.mT, centre + z, lower=False, b_ndim=1)
    coefficients = pm.Deterministic("coefficients", value, dims=dims)
    log_prior = pm.logp(pm.MvNormal.dist(mean, chol=root), coefficients)
    log_jacobian = -pt.log(pt.diagonal(factor, axis1=1, axis2=2)).sum(axis=1)
    pm.Potential("coefficients_prior", log_prior + log_jacobian)
    return coefficients


def marker_likelihood(problem: Problem, coefficients: Tensor) -> None:
    """Equations 1 and 2: each marker scatters around m_i(t), on its own time grid."""
    design = problem.design
    if design.continuous:
        precision = pm.Gamma("residual_precision", *RESIDUAL_PRECISION_PRIOR, dims="continuous_marker")
        sigma = pm.Deterministic("sigma", precision**-0.5, dims="continuous_marker")
    for number, (data, block) in enumerate(zip(problem.histories.markers, design.blocks, strict=True)):
        marker, name, observed = data.marker, f"marker_{number + 1}", data.value[data.present]
        patient = np.nonzero(data.present)[0]
        level = pt.sum(data.basis[data.present] * coefficients[patient, block], axis=1)
        if marker.family == "binomial":
            pm.Binomial(name, n=data.trials[data.present], logit_p=level, observed=observed)
            continue
        scale = sigma[design.continuous.index(marker.name)]
        if marker.family == "student_t":
            pm.StudentT(name, nu=marker.df, mu=level, sigma=scale, observed=observed)
        else:
            pm.Normal(name, mu=level, sigma=scale, observed=observed)


def hazard_priors(problem: Problem) -> tuple[Tensor, Tensor]:
    """Each cause's P-spline coefficients, and its log hazard ratios (gamma, then alpha)."""
    log_ratio = pt.zeros((2, 0))
    if problem.design.hazard_terms:
        log_ratio = pm.Normal("log_hazard_ratio", 0, COEFFICIENT_SD, dims=("cause", "hazard_term"))
    smoothing = pm.Gamma("smoothing", *SMOOTHING_PRIOR, dims="cause")

    # The sampler moves a typical patient's log hazard, in the penalty's eigenbasis and at about unit scale.
    raw = pm.Flat("baseline_raw", dims=("cause", "spline"))
    scale = (smoothing[:, None] * PENALTY_VALUES + problem.baseline_information[:, None]) ** -0.5
    value = (raw * scale) @ PENALTY_VECTORS.T - pt.sum(log_ratio * problem.typical, axis=1, keepdims=True)
    baseline = pm.Deterministic("baseline", value, dims=("cause", "spline"))

    # The paper's prior applies to the coefficients that result.
    roughness = pt.sum(baseline @ baseline_penalty() * baseline, axis=1)
    log_prior = BASELINE_TERMS / 2 * pt.log(smoothing) - smoothing / 2 * roughness
    pm.Potential("baseline_prior", log_prior + pt.log(scale).sum(axis=1))
    return baseline, log_ratio


def event_likelihood(problem: Problem, coefficients: Tensor, baseline: Tensor, log_ratio: Tensor) -> None:
    """Section 3.3: each factor integrates one cause's hazard over one stretch of a patient's time."""
    design, split = problem.design, problem.design.n_hazard_covariates
    for factor in problem.factors:
        who, cause = factor.patients, factor.cause
        log_hazard = _rows_times(design.baseline_basis(factor.times), baseline[cause])
        if split:
            log_hazard += _rows_times(problem.histories.covariates[who, None], log_ratio[cause, :split])
        if len(design.hazard_terms) > split:
            loading = _rows_times(design.association_basis(factor.times), log_ratio[cause, split:])
            log_hazard += pt.sum(loading * coefficients[who, None, :], axis=2)
        integral = pt.sum(factor.weights * pt.exp(log_hazard), axis=1)
        log_factor = {"survived": -integral, "within": pt.log1mexp(-integral), "exact": log_hazard[:, 0]}
        pm.Potential(factor.name, log_factor[factor.kind])


def _rows_times(array: np.ndarray, vector: Tensor) -> Tensor:
    """`array @ vector` as one matrix product, which is faster than one for each patient."""
    return pt.dot(array.reshape(-1, array.shape[-1]), vector).reshape(array.shape[:-1])
