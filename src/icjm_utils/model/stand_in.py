"""A Gaussian stand-in for each patient's marker likelihood.

It only shapes the sampler's coordinates and the forecast's proposal. No posterior depends on how good it is.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from icjm_utils.model.basis import BASELINE_TERMS
from icjm_utils.model.data import Histories, MarkerData
from icjm_utils.model.design import Design
from icjm_utils.model.parameters import Parameters

MAX_LOGIT_STEP = 2.0


@dataclass(frozen=True)
class StandIn:
    """log p(y_i | c) is about c'b - c'Ac/2 near the `mode` of patient i's coefficients c."""

    precision: np.ndarray  # A, (n, D, q, q)
    shift: np.ndarray  # b, (n, D, q)
    mode: np.ndarray  # (n, D, q)


def _weights(
    data: MarkerData, scale: np.ndarray, level: np.ndarray, robust: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Each measurement's weight in reweighted least squares, and its score. Shapes (n, D, J)."""
    present, value = data.present[:, None], data.value[:, None]
    if data.marker.family == "binomial":
        chance, trials = expit(level), data.trials[:, None]
        return present * trials * chance * (1 - chance), present * (value - trials * chance)
    residual, variance, df = value - level, scale[:, None] ** 2, data.marker.df
    weight = present * (df + 1) / (df * variance + residual**2) if df and robust else present / variance
    return weight, weight * residual


def _share_informed(data: MarkerData) -> float:
    """The reweighting overstates a t likelihood's curvature; this share of it is the Fisher information."""
    return (data.marker.df + 1) / (data.marker.df + 3) if data.marker.df else 1.0


def _expand(
    parameters: Parameters, histories: Histories, at: np.ndarray, *, robust: bool = True, fisher: bool = False
) -> StandIn:
    precision, score = np.zeros((*at.shape, at.shape[-1])), np.zeros(at.shape)
    for data, block in zip(histories.markers, parameters.design.blocks, strict=True):
        level = at[..., block] @ data.basis.mT
        weight, slope = _weights(data, parameters.scale(data.marker.name), level, robust)
        if fisher:
            weight = weight * _share_informed(data)
        n, count, width = data.basis.shape
        outer = (data.basis[..., :, None] * data.basis[..., None, :]).reshape(n, count, width**2)
        precision[..., block, block] = (weight @ outer).reshape(n, -1, width, width)
        score[..., block] = slope @ data.basis
    return StandIn(precision, score + np.matvec(precision, at), at)


def fit_stand_in(
    parameters: Parameters, histories: Histories, steps: int, start: np.ndarray | None = None
) -> StandIn:
    """Climb to each patient's mode, from least squares unless `start` is given."""
    prior_precision = np.linalg.inv(parameters.covariance)
    mean = parameters.expected_coefficients(histories.fixed)
    prior_shift = np.matvec(prior_precision, mean)
    mode = mean if start is None else start
    for step in range(steps):
        local = _expand(parameters, histories, mode, robust=step > 0 or start is not None)
        target = np.linalg.solve(prior_precision + local.precision, (prior_shift + local.shift)[..., None])
        move = target[..., 0] - mode
        for data, block in zip(histories.markers, parameters.design.blocks, strict=True):
            if data.marker.family == "binomial":  # Newton's step can overshoot on the logit scale
                change = np.abs(move[..., block] @ data.basis.mT) * data.present[:, None]
                move[..., block] *= MAX_LOGIT_STEP / change.max(axis=-1, initial=MAX_LOGIT_STEP)[..., None]
        mode = mode + move
    return _expand(parameters, histories, mode, fisher=True)


def fit_markers(design: Design, histories: Histories, steps: int = 25) -> tuple[Parameters, StandIn]:
    """Rough estimates of the mixed model alone, by EM, with the stand-in that they give (D = 1)."""
    beta, variances, sigma = np.zeros(len(design.fixed_terms)), [], []
    for data, block in zip(histories.markers, design.blocks, strict=True):
        values, counts = data.value[data.present], data.marker.family == "binomial"
        spread = 1.0 if counts else values.std()
        variances += list(spread**2 / np.mean(data.basis[data.present] ** 2, axis=0).clip(1e-2))
        if not counts:
            sigma.append(spread / 2)
            beta[design.fixed_to_effect[:, block.start].argmax()] = values.mean()
    hazards = np.zeros((1, 2, BASELINE_TERMS)), np.zeros((1, 2, len(design.hazard_terms)))
    parameters = Parameters(design, beta[None], np.array([sigma]), np.diag(variances)[None], *hazards)
    loading = histories.fixed[:, :, None] * design.fixed_to_effect  # (n, fixed terms, q)
    stand_in = fit_stand_in(parameters, histories, 3)
    for _ in range(steps):
        prior_precision = np.linalg.inv(parameters.covariance[0])
        posterior = np.linalg.inv(prior_precision + stand_in.precision[:, 0])
        # Generalised least squares for beta, with the patients' coefficients integrated out.
        gain = loading @ prior_precision @ posterior
        information = (gain @ stand_in.precision[:, 0] @ loading.mT).sum(axis=0) + 1e-8 * np.eye(len(beta))
        beta = np.linalg.solve(information, np.matvec(gain, stand_in.shift[:, 0]).sum(axis=0))
        mean = beta @ loading
        mode = np.matvec(posterior, mean @ prior_precision + stand_in.shift[:, 0])
        covariance = (mode - mean).T @ (mode - mean) / len(histories) + posterior.mean(axis=0)
        sigma = []
        for data, block in zip(histories.markers, design.blocks, strict=True):
            if data.marker.family != "binomial":
                scale = parameters.scale(data.marker.name)
                level = np.matvec(data.basis, mode[:, block])
                doubt = np.sum(data.basis @ posterior[:, block, block] * data.basis, axis=-1)
                weight = _weights(data, scale, level[:, None], robust=True)[0][:, 0]
                squares = np.sum(weight * ((data.value - level) ** 2 + doubt * _share_informed(data)))
                sigma.append(scale[0] * np.sqrt(squares / data.present.sum()))
        parameters = replace(
            parameters, beta=beta[None], sigma=np.array([sigma]), covariance=covariance[None]
        )
        stand_in = fit_stand_in(parameters, histories, 1, start=stand_in.mode)
    return parameters, stand_in
