"""The likelihood of Section 3.3 in NumPy, given each patient's coefficients."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import gammaln

from icjm_utils.cohort.settings import COMPETING, PRIMARY
from icjm_utils.model.basis import gauss_legendre
from icjm_utils.model.data import Events, Histories, MarkerData
from icjm_utils.model.parameters import Parameters

QUADRATURE_POINTS = 15


@dataclass(frozen=True)
class Factor:
    """One factor of the event likelihood, for the m patients who have it.

    With H the sum of `weights` times the cause's hazard at `times`, both of shape (m, K), the factor is
    exp(-H) for `survived`, 1 - exp(-H) for `within` and H itself for `exact`.
    """

    name: str
    cause: int
    kind: Literal["survived", "within", "exact"]
    patients: np.ndarray
    times: np.ndarray
    weights: np.ndarray


def event_factors(events: Events) -> list[Factor]:
    """The paper's three cases as products of five factors.

    Its double integral for an event found in (L, R] is S(L) - S(R) = S(L) (1 - exp(-(H(R) - H(L)))).
    """
    entry, left, right = np.zeros(len(events.status)), events.last_negative, events.exit_time
    primary = events.status == PRIMARY

    def over(start: np.ndarray, stop: np.ndarray, among: np.ndarray | bool = True) -> tuple[np.ndarray, ...]:
        who = np.flatnonzero(among & (stop > start))
        return who, *gauss_legendre(start[who], stop[who], QUADRATURE_POINTS)

    def at_exit(among: np.ndarray) -> tuple[np.ndarray, ...]:
        who = np.flatnonzero(among)
        return who, right[who, None], np.ones((len(who), 1))

    factors = [
        Factor("no_primary_by_last_negative", 0, "survived", *over(entry, left)),
        Factor("primary_in_interval", 0, "within", *over(left, right, primary)),
        Factor("primary_at_exit", 0, "exact", *at_exit(primary & (left == right))),
        Factor("no_competing_before_exit", 1, "survived", *over(entry, right)),
        Factor("competing_at_exit", 1, "exact", *at_exit(events.status == COMPETING)),
    ]
    return [factor for factor in factors if len(factor.patients)]


def event_log_likelihood(
    parameters: Parameters, factors: list[Factor], covariates: np.ndarray, coefficients: np.ndarray
) -> np.ndarray:
    """log p(T_i, delta_i | u_i, theta), shape (n, D, M)."""
    total = np.zeros_like(coefficients[:, :, 0])
    for factor in factors:
        who = factor.patients
        hazard = parameters.hazard(factor.cause, factor.times)(covariates[who], coefficients[who])
        integral = (factor.weights[:, None, None, :] @ hazard)[:, :, 0]
        if factor.kind == "survived":
            total[who] -= integral
        else:
            chance = -np.expm1(-integral) if factor.kind == "within" else integral
            total[who] += np.log(np.maximum(chance, np.finfo(float).tiny))
    return total


def _one_marker(data: MarkerData, scale: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    def summed(terms: np.ndarray, weights: np.ndarray = data.present) -> np.ndarray:
        return (weights[:, None, None, :].astype(float) @ terms)[:, :, 0]

    level = data.basis[:, None] @ coefficients  # (n, D, J, M)
    if data.marker.family == "binomial":
        successes, trials = data.value * data.present, data.trials * data.present
        choices = gammaln(trials + 1) - gammaln(successes + 1) - gammaln(trials - successes + 1)
        softplus = np.maximum(level, 0) + np.log1p(np.exp(-np.abs(level)))
        return choices.sum(axis=1)[:, None, None] + summed(level, successes) - summed(softplus, trials)
    level -= data.value[:, None, :, None]
    squares = np.square(level, out=level)
    count, scale = data.present.sum(axis=1)[:, None, None], scale[:, None]
    if (df := data.marker.df) is None:
        return -count * np.log(np.sqrt(2 * np.pi) * scale) - summed(squares) / (2 * scale**2)
    constant = gammaln((df + 1) / 2) - gammaln(df / 2) - np.log(np.sqrt(df * np.pi) * scale)
    squares *= 1 / (df * scale[..., None] ** 2)
    return count * constant - (df + 1) / 2 * summed(np.log1p(squares, out=squares))


def marker_log_likelihood(
    parameters: Parameters, histories: Histories, coefficients: np.ndarray
) -> np.ndarray:
    """log p(y_i | u_i, theta) on each marker's transformed scale, shape (n, D, M)."""
    total = np.zeros_like(coefficients[:, :, 0])
    for data, block in zip(histories.markers, parameters.design.blocks, strict=True):
        total += _one_marker(data, parameters.scale(data.marker.name), coefficients[:, :, block])
    return total
