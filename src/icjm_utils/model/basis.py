"""Spline bases, their knots, and the quadrature rule for cumulative hazards."""

from functools import cache

import numpy as np
from scipy.interpolate import BSpline
from scipy.special import roots_legendre

BASELINE_TERMS = 12
DEGREE = 3


def even_knots(interior: int, end: float) -> tuple[float, ...]:
    return tuple(np.linspace(0, end, interior + 2).tolist())


def quantile_knots(times: np.ndarray, interior: int, end: float) -> tuple[float, ...]:
    """0, `interior` evenly spaced quantiles of `times`, and `end`.

    Protocol visits tie quantiles, which would break the basis. The quantiles are then those of the
    distinct times, and if even these tie, the knots are evenly spaced.
    """
    levels = np.arange(1, interior + 1) / (interior + 1)
    for pool in (times, np.unique(times)):
        knots = np.r_[0, np.quantile(pool, levels), end]
        if np.diff(knots).min() > 1e-4 * end:
            return tuple(knots.tolist())
    return even_knots(interior, end)


@cache
def _b_splines(knots: tuple[float, ...]) -> BSpline:
    padded = np.r_[[knots[0]] * DEGREE, knots, [knots[-1]] * DEGREE]
    return BSpline(padded, np.eye(len(knots) + DEGREE - 1), DEGREE)


@cache
def _natural_splines(knots: tuple[float, ...]) -> BSpline:
    splines = _b_splines(knots)
    curvature = splines([knots[0], knots[-1]], nu=2)[:, 1:]
    straight_ended = np.linalg.qr(curvature.T, mode="complete").Q[:, 2:]
    return BSpline(splines.t, splines.c[:, 1:] @ straight_ended, DEGREE)


def natural_spline(times: np.ndarray, knots: tuple[float, ...], derivative: int = 0) -> np.ndarray:
    """C(t) of equation 1, in the basis of R's `ns()`, linear beyond the outer knots. Shape (..., df).

    `derivative` may also be 1, for its slope, or -1, for its integral from the first knot.
    """
    splines, inside = _natural_splines(knots), np.clip(times, knots[0], knots[-1])
    beyond, slope = (times - inside)[..., None], splines(inside, nu=1)
    if derivative == -1:
        return splines.antiderivative()(inside) + beyond * (splines(inside) + beyond * slope / 2)
    return slope if derivative else splines(inside) + beyond * slope


def polynomial(times: np.ndarray, degree: int, derivative: int = 0) -> np.ndarray:
    """t, t^2, ... in raw powers, or their slopes or integrals as for `natural_spline`."""
    powers = np.arange(1, degree + 1)
    factor = {0: 1, 1: powers, -1: 1 / (powers + 1)}[derivative]
    return factor * times[..., None] ** (powers - derivative)


def baseline_spline(times: np.ndarray, knots: tuple[float, ...]) -> np.ndarray:
    """G(t) of the log baseline hazard, held at its boundary value past the last knot. Shape (..., 12)."""
    return _b_splines(knots)(np.clip(times, knots[0], knots[-1]))


def baseline_penalty() -> np.ndarray:
    """M of the P-spline prior: second differences, plus a small ridge that makes it proper."""
    differences = np.diff(np.eye(BASELINE_TERMS), n=2, axis=0)
    return differences.T @ differences + 1e-6 * np.eye(BASELINE_TERMS)


_legendre = cache(roots_legendre)


def gauss_legendre(start: np.ndarray, stop: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for integrals from `start` to `stop`. Each has shape (..., order)."""
    nodes, weights = _legendre(order)
    half = (stop - start)[..., None] / 2
    return start[..., None] + half * (nodes + 1), half * weights
