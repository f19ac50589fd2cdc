"""Functions of time: splines, steps, and the rule that integrates them."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Self

import numpy as np
from scipy.interpolate import BSpline
from scipy.special import roots_legendre

from icjm_utils.cohort.times import SAME_TIME

BASELINE_TERMS = 12
DEGREE = 3
NEARLY_ALL = 0.8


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
    if derivative == 1:
        return splines(inside, nu=1)
    beyond = (times - inside)[..., None]
    rise = beyond * np.where(beyond < 0, *splines([knots[0], knots[-1]], nu=1))
    if derivative == -1:
        return splines.antiderivative()(inside) + beyond * (splines(inside) + rise / 2)
    return splines(inside) + rise


def polynomial(times: np.ndarray, degree: int, derivative: int = 0) -> np.ndarray:
    """t, t^2, ... in raw powers, or their slopes or integrals as for `natural_spline`."""
    powers = np.arange(1, degree + 1)
    factor = {0: 1, 1: powers, -1: 1 / (powers + 1)}[derivative]
    return factor * times[..., None] ** (powers - derivative)


def baseline_spline(times: np.ndarray, knots: tuple[float, ...]) -> np.ndarray:
    """G(t) of the log baseline hazard, held at its boundary values outside the knots. Shape (..., S)."""
    return _b_splines(knots)(np.clip(times, knots[0], knots[-1]))


def greville(knots: tuple[float, ...]) -> np.ndarray:
    """The coefficients with which `baseline_spline` gives t itself."""
    return np.convolve(_b_splines(knots).t[1:-1], np.ones(DEGREE) / DEGREE, "valid")


def baseline_penalty(size: int = BASELINE_TERMS) -> np.ndarray:
    """M of the P-spline prior: second differences, plus a small ridge that makes it proper."""
    differences = np.diff(np.eye(size), n=2, axis=0)
    return differences.T @ differences + 1e-6 * np.eye(size)


_legendre = cache(roots_legendre)


def gauss_legendre(start: np.ndarray, stop: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for integrals from `start` to `stop`. Each has shape (..., order)."""
    nodes, weights = _legendre(order)
    half = (stop - start)[..., None] / 2
    return start[..., None] + half * (nodes + 1), half * weights


def split_gauss_legendre(
    start: np.ndarray, stop: np.ndarray, cuts: np.ndarray, order: int
) -> tuple[np.ndarray, np.ndarray]:
    """The same in each span between `cuts`, shape (m, C). Each row is filled up with weights of zero."""
    inside = (cuts > start[:, None]) & (cuts < stop[:, None])
    edges = np.sort(np.column_stack([start, np.where(inside, cuts, stop[:, None]), stop]))
    spans = 1 + inside.sum(axis=1).max(initial=0)
    nodes, weights = gauss_legendre(edges[:, :spans], edges[:, 1 : spans + 1], order)
    return nodes.reshape(-1, spans * order), weights.reshape(-1, spans * order)


def subdivided(knots: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The knots, and in each span the times at these `shares` of its length. The first share is 0."""
    return np.r_[np.ravel(knots[:-1, None] + np.diff(knots)[:, None] * shares), knots[-1]]


def span_edges(knots: tuple[float, ...]) -> np.ndarray:
    """Where the integrals of a hazard are split: at the knots, and a third of a span from a sharp turn.

    A spline can turn sharply where one B-spline has nearly all the weight, and loses it within the span.
    That is so at either end of follow-up, and beside several much narrower spans.
    """
    edges, span = np.array(knots, dtype=float), np.arange(len(knots) - 1)
    weights, third = baseline_spline(edges, knots), np.diff(edges) / 3
    after_start = (edges[:-1] + third)[weights[span, span] > NEARLY_ALL]
    before_stop = (edges[1:] - third)[weights[span + 1, span + DEGREE] > NEARLY_ALL]
    return np.unique(np.r_[edges, after_start, before_stop])


@dataclass(frozen=True)
class Steps:
    """n patients' terms through time. A value holds until the next change, and the last from then on."""

    changes: np.ndarray  # (n, C): their times, padded with infinity
    values: np.ndarray  # (n, C + 1, terms)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, patients: Any) -> Self:
        return replace(self, changes=self.changes[patients], values=self.values[patients]).until(np.inf)

    @property
    def all_values(self) -> np.ndarray:
        """Every patient's at every step, with a column for each term."""
        return np.concatenate(self.values.swapaxes(0, 1))

    def until(self, time: Any) -> Self:
        """Without the later changes, so that the value at `time` holds from then on."""
        known = np.isfinite(self.changes) & (self.changes <= time)
        count = known.sum(axis=1).max(initial=0)
        changes = np.where(known, self.changes, np.inf)[:, :count]
        return replace(self, changes=changes, values=self.values[:, : count + 1])

    def at(self, times: np.ndarray) -> np.ndarray:
        """For `times` of shape (K,) or (n, K), shape (n, K, terms); or (n, 1, terms) if nothing changes."""
        passed = sum((times >= change[:, None] for change in self.changes.T), np.zeros((len(self), 1), int))
        return self.values[np.arange(len(self))[:, None], passed]

    def just_before(self, times: np.ndarray) -> np.ndarray:
        return self.at(times - SAME_TIME)
