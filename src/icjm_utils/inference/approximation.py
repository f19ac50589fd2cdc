"""A Gaussian approximation to each patient's marker likelihood.

It only shapes the sampler's coordinates and the forecast's proposal. No posterior depends on how good it is.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_ndtr

from icjm_utils.model.data import Histories
from icjm_utils.model.design import Design
from icjm_utils.model.families import MarkerData, natural_level
from icjm_utils.model.parameters import Parameters

MAX_LINK_STEP = 2.0
COUNT_SIGMAS = (0.1, 3.0)


@dataclass(frozen=True)
class Approximation:
    """log p(y_i | c) is about c'b - c'Ac/2 near the `mode` of patient i's coefficients c."""

    precision: np.ndarray  # A, (n, D, Q, Q)
    shift: np.ndarray  # b, (n, D, Q)
    mode: np.ndarray  # (n, D, Q)

    def of_effects(self, design: Design, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same A and b for the random effects u = c - `mean`. Shapes (n, D, q, q) and (n, D, q)."""
        random = design.random
        shift = self.shift - np.matvec(self.precision, mean)
        return self.precision[..., random[:, None], random], shift[..., random]


def _weights(
    data: MarkerData, scale: np.ndarray, level: np.ndarray, robust: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Each measurement's weight in reweighted least squares, and its score. Shapes (n, D, J)."""
    present, value, marker = data.present[:, None], data.value[:, None], data.marker
    if marker.family == "binomial":
        chance, trials = natural_level(marker, level), data.trials[:, None]
        return present * trials * chance * (1 - chance), present * (value - trials * chance)
    if not marker.continuous:
        mean = natural_level(marker, level)
        share = present / (1 + marker.has_sigma * scale[:, None] ** 2 * mean)
        return share * mean, share * (value - mean)
    residual, variance, df = value - level, scale[:, None] ** 2, marker.df
    weight = present * (df + 1) / (df * variance + residual**2) if df and robust else present / variance
    if not data.below.any():
        return weight, weight * residual
    z = residual * np.sqrt(weight)
    mills = np.exp(-(z**2) / 2 - log_ndtr(z)) / np.sqrt(2 * np.pi)
    below = data.below[:, None]
    curvature = np.where(below, (mills * (mills + z)).clip(0, 1), 1)
    return weight * curvature, np.sqrt(weight) * np.where(below, -mills, z)


def share_informed(data: MarkerData) -> float:
    """The reweighting overstates a t likelihood's curvature; this share of it is the Fisher information."""
    return (data.marker.df + 1) / (data.marker.df + 3) if data.marker.df else 1.0


def _expand(
    parameters: Parameters, histories: Histories, at: np.ndarray, *, robust: bool = True, fisher: bool = False
) -> Approximation:
    precision, score = np.zeros((*at.shape, at.shape[-1])), np.zeros(at.shape)
    for data, block in zip(histories.measured, parameters.design.all_blocks, strict=True):
        level = at[..., block] @ data.basis.mT
        weight, slope = _weights(data, parameters.scale(data.marker.name), level, robust)
        if fisher:
            weight = weight * share_informed(data)
        n, count, width = data.basis.shape
        outer = (data.basis[..., :, None] * data.basis[..., None, :]).reshape(n, count, width**2)
        precision[..., block, block] = (weight @ outer).reshape(n, -1, width, width)
        score[..., block] = slope @ data.basis
    return Approximation(precision, score + np.matvec(precision, at), at)


def approximate(
    parameters: Parameters, histories: Histories, steps: int, start: np.ndarray | None = None
) -> Approximation:
    """Climb to each patient's mode, from least squares unless `start` is given."""
    design, prior_precision = parameters.design, np.linalg.inv(parameters.covariance)
    mean = parameters.expected_coefficients(histories.fixed)
    mode = mean if start is None else start
    for step in range(steps):
        local = _expand(parameters, histories, mode, robust=step > 0 or start is not None)
        precision, shift = local.of_effects(design, mean)
        effects = np.linalg.solve(prior_precision + precision, shift[..., None])[..., 0]
        move = mean + effects @ design.effect_to_coefficient - mode
        for data, block in zip(histories.markers, design.blocks, strict=True):
            if not data.marker.continuous:  # Newton's step can overshoot on the scale of a logit or a log
                change = np.abs(move[..., block] @ data.basis.mT) * data.present[:, None]
                move[..., block] *= MAX_LINK_STEP / change.max(axis=-1, initial=MAX_LINK_STEP)[..., None]
        mode = mode + move
    return _expand(parameters, histories, mode, fisher=True)


def _first_guess(design: Design, histories: Histories) -> Parameters:
    beta, variances, sigma = np.zeros(len(design.fixed_terms)), [], []
    for data, block in zip(histories.measured, design.all_blocks, strict=True):
        values, marker = data.value[data.present], data.marker
        spread = values.std() if marker.continuous else 1.0
        variances += list(spread**2 / np.mean(data.basis[data.present] ** 2, axis=0).clip(1e-2))
        sigma += [spread / 2] * (marker.name in design.with_sigma)
        if marker.family != "binomial":
            intercept = design.fixed_to_coefficient[:, block.start].argmax()
            beta[intercept] = values.mean() if marker.continuous else np.log(values.mean())
    of_markers = beta, np.array(sigma), np.diag(np.array(variances)[design.random])
    no_hazards = np.zeros((design.n_causes, design.n_splines)), np.zeros(design.in_hazard.shape)
    chances = np.mean(list(design.spec.chances.values()), axis=-1)
    return Parameters(design, *(draw[None] for draw in (*of_markers, *no_hazards, chances)))


def uncertainty(parameters: Parameters, local: Approximation) -> tuple[np.ndarray, np.ndarray]:
    """For one parameter draw, two arrays of shape (n, Q, Q).

    The first is the covariance of each patient's coefficients given his markers. The second is what his
    markers say of their mean, as a precision, once his effects are integrated out.
    """
    embed, precision = parameters.design.effect_to_coefficient, local.precision[:, 0]
    of_effects = np.linalg.inv(parameters.covariance[0]) + embed @ precision @ embed.T
    own = embed.T @ np.linalg.inv(of_effects) @ embed
    return own, precision - precision @ own @ precision


def _next_sigma(data: MarkerData, sigma: np.ndarray, mode: np.ndarray, covariance: np.ndarray) -> float:
    level, doubt = np.matvec(data.basis, mode), np.sum(data.basis @ covariance * data.basis, axis=-1)
    weight, score = (values[:, 0] for values in _weights(data, sigma, level[:, None], robust=True))
    squares = np.where(data.below, 1 + score * (data.value - level), score**2 / weight.clip(1e-300))
    found = sigma[0] * np.sqrt(np.sum(squares + weight * doubt * share_informed(data)) / data.present.sum())
    return found if data.marker.continuous else np.clip(found, *COUNT_SIGMAS)


def fit_markers(design: Design, histories: Histories, steps: int = 25) -> tuple[Parameters, Approximation]:
    """Rough estimates of the mixed model alone, by EM, with the approximation that they give (D = 1)."""
    parameters, random = _first_guess(design, histories), design.random
    loading = histories.fixed[:, :, None] * design.fixed_to_coefficient  # (n, fixed terms, Q)
    local = approximate(parameters, histories, 3)
    for _ in range(steps):
        precision, shift = local.precision[:, 0], local.shift[:, 0]
        own, marginal = uncertainty(parameters, local)
        # Generalised least squares for beta, with the patients' effects integrated out.
        information = (loading @ marginal @ loading.mT).sum(axis=0) + 1e-4 * np.eye(loading.shape[1])
        score = np.matvec(loading, shift - np.matvec(precision @ own, shift)).sum(axis=0)
        beta = np.linalg.solve(information, score)
        mean = beta @ loading
        effects = np.matvec(own, shift - np.matvec(precision, mean))
        covariance = (effects.T @ effects / len(histories) + own.mean(axis=0))[random[:, None], random]
        sigma, mode = [], mean + effects
        for data, block in zip(histories.markers, design.blocks, strict=True):
            if data.marker.has_sigma:
                before = parameters.scale(data.marker.name)
                sigma.append(_next_sigma(data, before, mode[:, block], own[:, block, block]))
        estimates = {"beta": beta[None], "sigma": np.array([sigma]), "covariance": covariance[None]}
        parameters = replace(parameters, **estimates)
        local = approximate(parameters, histories, 2, start=local.mode)
    return parameters, local
