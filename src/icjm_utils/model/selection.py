"""Delayed entry: each patient's chance of having been in the cohort at all.

He is there because he had had no positive test and no competing event by `observed_from`. The chance of that
is the likelihood of his record then, averaged over the population's effects and without his markers.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import logsumexp, ndtri
from scipy.stats import qmc

from icjm_utils.model.data import Events, Histories
from icjm_utils.model.hazard import hazard_design
from icjm_utils.model.likelihood import Factor, event_factors, event_log_likelihood
from icjm_utils.model.parameters import PARTICLES_AT_ONCE, Parameters
from icjm_utils.model.steps import Steps

EFFECTS_FOR_A_POINT = 4  # a fit has so many values of the effects for each of the model's `points`
FINE_POINTS = 2048


def _axes(parameters: Parameters, joined: np.ndarray) -> np.ndarray:
    """Each patient's directions of the standardised effects, from those that move his hazards most."""
    design = parameters.design
    columns = hazard_design(design, joined[:, None] * np.array([1, 3, 5]) / 6)
    root = design.effect_to_coefficient.T @ np.linalg.cholesky(parameters.covariance.mean(axis=0))
    squares = np.zeros((len(joined), design.n_effects, design.n_effects))
    for term in np.unique(columns.term):
        own = columns.term == term
        slopes = columns.markers[..., own] @ root[columns.coefficient[own]]
        squares += slopes.mT @ slopes / np.square(slopes).sum(axis=(1, 2), keepdims=True).clip(1e-300)
    return np.linalg.eigh(squares).eigenvectors[..., ::-1]


def _standard_points(axes: np.ndarray, count: int) -> np.ndarray:
    """Opposite pairs of Sobol points, which divide the first axis into equal chances. Shape (m, q, count).

    Each patient's are shifted by his own amount, so that their errors cancel over a cohort.
    """
    patients, q = axes.shape[:2]
    sobol = qmc.Sobol(q, scramble=False).random_base2(int(np.ceil(np.log2(count / 2)))).T
    uniform = (sobol + np.random.default_rng(0).random((patients, q, 1))) % 1
    uniform[:, 0] /= 2
    half = axes @ ndtri(uniform.clip(1e-12))
    return np.concatenate([half, -half], axis=-1)


@dataclass(frozen=True)
class Selection:
    """For the m patients who joined late. Their effects are the Cholesky factor of Omega times `points`."""

    patients: np.ndarray
    fixed: np.ndarray
    covariates: Steps
    factors: list[Factor]
    points: np.ndarray  # (m, q, S)

    @classmethod
    def of(cls, parameters: Parameters, histories: Histories, events: Events, count: int = 0) -> Self | None:
        """The `parameters` only turn the points, and may be rough. Without a `count`, it is that of a fit."""
        late, design = np.flatnonzero(events.observed_from), parameters.design
        if events.on_joining is None or not len(late):
            return None
        covariates = histories.covariates[late]
        if not (factors := event_factors(design, events.on_joining.select(late), covariates)):
            return None
        axes = _axes(parameters, events.observed_from[late])
        points = _standard_points(axes, count or EFFECTS_FOR_A_POINT * design.spec.points)
        return cls(late, histories.fixed[late], covariates, factors, points)

    def log_chance(self, parameters: Parameters) -> np.ndarray:
        """Shape (m, D)."""
        root = parameters.design.effect_to_coefficient.T @ np.linalg.cholesky(parameters.covariance)
        coefficients = parameters.expected_coefficients(self.fixed)[..., None] + root @ self.points[:, None]
        each = event_log_likelihood(parameters, self.factors, self.covariates, coefficients)
        return logsumexp(each, axis=-1) - np.log(each.shape[-1])


def log_selected(
    parameters: Parameters, histories: Histories, events: Events, count: int = FINE_POINTS
) -> np.ndarray:
    """Every patient's log chance, which is zero if he is observed from entry. Shape (n, D)."""
    found, late = np.zeros((len(histories), len(parameters))), np.flatnonzero(events.observed_from)
    size = max(1, PARTICLES_AT_ONCE // (count * len(parameters)))
    for start in range(0, len(late), size):
        who = late[start : start + size]
        if selection := Selection.of(parameters, histories.select(who), events.select(who), count):
            found[who] = selection.log_chance(parameters)
    return found
