"""Measures of forecasts against weighted outcomes, and their intervals."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import expit

from icjm_utils.validation.outcomes import Weights

MEASURES = ("auc", "brier", "log_score", "observed_expected")
RESAMPLES = 500
GROUPS = 5


class Scorer:
    """One set of forecasts, sorted once, so that each score takes time in proportion to their number."""

    def __init__(self, risk: np.ndarray) -> None:
        self.risk, self._rank = risk, np.unique(risk, return_inverse=True)[1]
        safe = risk.clip(1e-12, 1 - 1e-12)
        self._log_chances = np.log(safe), np.log1p(-safe)
        self._group = np.argsort(np.argsort(risk, kind="stable")) * min(GROUPS, len(risk)) // len(risk)

    def _auc(self, case: np.ndarray, other: np.ndarray) -> float:
        """Ties count half, and nobody is paired with himself."""
        cases, others, own = np.bincount(self._rank, case), np.bincount(self._rank, other), case @ other
        pairs = case.sum() * other.sum() - own
        return float((cases @ (others.cumsum() - others / 2) - own / 2) / pairs) if pairs > 1e-12 else np.nan

    def accuracy(self, weights: Weights) -> dict[str, float]:
        """The log score is minus the mean log probability. A competing event makes a non-case."""
        case, other, risk = weights.case, weights.at_risk - weights.case, self.risk
        with np.errstate(invalid="ignore", divide="ignore"):  # a resample may have nobody at risk
            return {
                "auc": self._auc(case, other),
                "brier": (case @ (1 - risk) ** 2 + other @ risk**2) / weights.at_risk.sum(),
                "log_score": -(case @ self._log_chances[0] + other @ self._log_chances[1])
                / weights.at_risk.sum(),
                "observed_expected": case.sum() / (weights.at_risk @ risk),
            }

    def calibration(self, weights: Weights) -> np.ndarray:
        """In fifths of rising risk, the mean forecast and the share of cases. Shape (2, groups)."""
        sums = [np.bincount(self._group, values) for values in (weights.at_risk * self.risk, weights.case)]
        with np.errstate(invalid="ignore"):
            return sums / np.bincount(self._group, weights.at_risk)


def resamples(weights: Weights, rng: np.random.Generator) -> Iterator[Weights]:
    """Other cohorts that could have been, from weights by draw.

    Each takes one parameter draw, draws every unknown outcome from its weights, and gives the patients the
    weights of a Bayesian bootstrap. The spread thus holds both the cohort's size and what was not seen.
    """
    n, draws = weights.case.shape
    for number in range(RESAMPLES):
        luck, counts = rng.random(n), rng.exponential(size=n)
        yield Weights(
            *(counts * (luck < chances[:, number % draws]) for chances in (weights.at_risk, weights.case))
        )


def with_limits(estimate: pd.Series, others: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(
        {"estimate": estimate, "lower": others.quantile(0.025), "upper": others.quantile(0.975)}
    )


def regression_risk(columns: np.ndarray, weights: Weights) -> np.ndarray:
    """A logistic regression of these very outcomes on the columns, which flatters them slightly."""
    columns = columns[:, np.ptp(columns, axis=0) > 0]
    design = np.column_stack([np.ones(len(columns)), (columns - columns.mean(axis=0)) / columns.std(axis=0)])

    def loss(beta: np.ndarray) -> tuple[float, np.ndarray]:
        linear = design @ beta  # a weak ridge keeps it finite where the outcomes are separated
        value = weights.at_risk @ np.logaddexp(0, linear) - weights.case @ linear + beta @ beta / 200
        return value, design.T @ (weights.at_risk * expit(linear) - weights.case) + beta / 100

    beta = minimize(loss, np.zeros(design.shape[1]), jac=True).x
    return expit((design * beta).sum(axis=1))  # unlike a matrix product, this keeps equal rows tied
