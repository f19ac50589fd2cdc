"""Predictive accuracy when the primary event is interval-censored and another competes with it.

A patient is *at risk* if he is truly free of both events at the landmark, and a *case* if the primary event
then comes first and within the window. Neither is always observed, so each patient has two weights.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from icjm_utils.cohort.settings import CENSORED, PRIMARY
from icjm_utils.model.basis import gauss_legendre
from icjm_utils.model.data import Events, Histories
from icjm_utils.model.parameters import Parameters
from icjm_utils.prediction.curves import incidence_steps
from icjm_utils.prediction.effects import Points, in_batches

MEASURES = ("auc", "brier", "log_score")
STEPS = 12


@dataclass(frozen=True)
class Weights:
    at_risk: np.ndarray
    case: np.ndarray

    def take(self, who: np.ndarray) -> "Weights":
        return Weights(self.at_risk[who], self.case[who])


def true_weights(primary: np.ndarray, competing: np.ndarray, start: float, stop: float) -> Weights:
    at_risk = np.minimum(primary, competing) > start
    return Weights(1.0 * at_risk, 1.0 * (at_risk & (primary <= np.minimum(competing, stop))))


def _chances(
    parameters: Parameters,
    covariates: np.ndarray,
    coefficients: np.ndarray,
    events: Events,
    start: float,
    stop: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The chances of being at risk and of being a case, given the coefficients. Shapes (n, D, M)."""

    def cumulative(cause: int, begin: np.ndarray, end: np.ndarray) -> np.ndarray:
        grid = np.linspace(begin, np.maximum(begin, end), STEPS + 1, axis=1)
        nodes, weights = (
            array.reshape(len(grid), -1) for array in gauss_legendre(grid[:, :-1], grid[:, 1:], 2)
        )
        pieces = np.moveaxis(
            parameters.hazard(cause, nodes)(covariates, coefficients) * weights[:, None, :, None], 2, 0
        )
        return np.concatenate([np.zeros_like(pieces[:1]), (pieces[::2] + pieces[1::2]).cumsum(axis=0)])

    left, right, status = events.last_negative, events.exit_time, events.status[:, None, None]
    opens, closes = np.maximum(left, start), np.full(len(left), float(stop))
    before = cumulative(0, left, opens)[-1]
    during = -np.expm1(-cumulative(0, opens, np.minimum(right, stop))[-1])
    by_exit = cumulative(0, opens, right)[-1]
    later = incidence_steps(cumulative(0, right, closes), cumulative(1, right, closes)).sum(axis=0)
    after_censoring = (1 - during) * later
    case = np.exp(-before) * (during + (status == CENSORED) * after_censoring)

    # A detected event is known to lie in (left, right], which both chances are conditioned on.
    found, exact = status == PRIMARY, (left == right)[:, None, None]
    known = (-np.expm1(-before - by_exit)).clip(np.finfo(float).tiny)
    at_risk = np.exp(-before) * np.where(found, -np.expm1(-by_exit) / known, 1)
    case = np.where(found, case / known, case)
    return np.where(found & exact, 1, at_risk), np.where(found & exact, (right <= stop)[:, None, None], case)


def model_weights(
    parameters: Parameters, histories: Histories, events: Events, start: float, stop: float, points: Points
) -> Weights:
    """Each chance given the patient's whole record, for patients whose exit is after `start`.

    Sums of these estimate the sums of the true indicators if the model is right, and if tests and
    censoring depend on nothing but what was recorded.
    """
    at_risk, case = np.empty((2, len(histories)))
    for who, particles in in_batches(parameters, histories, events, points):
        chances = _chances(
            parameters, histories.covariates[who], particles.coefficients, events.select(who), start, stop
        )
        at_risk[who], case[who] = (np.vecdot(chance, particles.weights).mean(axis=1) for chance in chances)
    return Weights(at_risk, np.minimum(case, at_risk))


def detection_weights(events: Events, stop: float) -> Weights:
    """The usual inverse-censoring weights, which take the detection time for the event time.

    `events` are those of the patients whose exit is after the landmark.
    """
    from lifelines import KaplanMeierFitter

    uncensored = KaplanMeierFitter().fit(events.exit_time, events.status == CENSORED)
    chance = uncensored.survival_function_at_times(np.minimum(events.exit_time - 1e-9, stop)).to_numpy()
    ended = events.exit_time <= stop
    weight = np.where(ended & (events.status == CENSORED), 0, 1 / chance)
    return Weights(weight, weight * (ended & (events.status == PRIMARY)))


def accuracy(risk: np.ndarray, weights: Weights) -> dict[str, float]:
    """AUC, Brier score and log score (minus the mean log probability). Competing events are non-cases."""
    case, other = weights.case, weights.at_risk - weights.case
    pairs = np.outer(case, other)
    np.fill_diagonal(pairs, 0)  # nobody is both
    ranked = (np.sign(risk[:, None] - risk) + 1) / 2
    safe, total = risk.clip(1e-12, 1 - 1e-12), weights.at_risk.sum()
    return {
        "auc": float(np.sum(pairs * ranked) / pairs.sum()) if pairs.any() else np.nan,
        "brier": float((case @ (1 - risk) ** 2 + other @ risk**2) / total),
        "log_score": float(-(case @ np.log(safe) + other @ np.log1p(-safe)) / total),
    }


def calibration(risk: np.ndarray, weights: Weights, groups: int = 5) -> pd.DataFrame:
    """In groups of rising risk: the mean `predicted`, the share of cases `observed`, and its error."""
    rows = []
    for who in np.array_split(np.argsort(risk, kind="stable"), groups):
        at_risk, case = weights.at_risk[who], weights.case[who]
        observed = case.sum() / at_risk.sum()
        error = np.linalg.norm(case - observed * at_risk) / at_risk.sum()
        rows.append({"predicted": risk[who] @ at_risk / at_risk.sum(), "observed": observed, "se": error})
    return pd.DataFrame(rows)
