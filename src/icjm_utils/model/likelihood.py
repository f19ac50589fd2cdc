"""The likelihood of Section 3.3 in NumPy, given each patient's coefficients.

A patient who joined late is there because he had had no positive test and no competing event by then. So his
likelihood is divided by the chance of that: the likelihood of his record on joining, averaged over the
population's effects and without his markers.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple, Self

import numpy as np
from scipy.special import logsumexp, ndtri
from scipy.stats import qmc

from icjm_utils.cohort.settings import COMPETING, PRIMARY
from icjm_utils.model.basis import Steps, split_gauss_legendre
from icjm_utils.model.data import Events, Histories
from icjm_utils.model.design import Design, hazard_design
from icjm_utils.model.families import log_density
from icjm_utils.model.parameters import Parameters, in_slices
from icjm_utils.model.results import TINY, Stretches, chance_of_results

NUDGE = 1e-6  # for a slope by differences
EFFECTS_FOR_A_POINT = 4  # a fit has so many values of the effects for each of the model's `points`
FINE_POINTS = 2048


@dataclass(frozen=True)
class Factor:
    """One factor of the event likelihood, for the m patients who have it.

    With H the sum of `weights` times the cause's hazard at `times`, both of shape (m, K), the factor is
    exp(-H) for `survived`, 1 - exp(-H) for `within` and H itself for `exact`. For `tested`, each row is a
    span between two tests, and the factor is the sum over `stretches` of weight times probability.
    """

    name: str
    cause: int
    kind: Literal["survived", "within", "exact", "tested"]
    patients: np.ndarray
    times: np.ndarray
    weights: np.ndarray
    stretches: Stretches | None = None
    spans: np.ndarray | None = None  # (n, J): those of the spans between tests that have any length

    @property
    def rows(self) -> np.ndarray | slice:
        """The patients of `log_factor`."""
        return slice(None) if self.kind == "tested" else self.patients


def event_factors(
    design: Design, events: Events, covariates: Steps, edges: np.ndarray | None = None
) -> list[Factor]:
    """The paper's three cases as products of five factors.

    Its double integral for an event found in (L, R] is S(L) - S(R) = S(L) (1 - exp(-(H(R) - H(L)))).
    Where onsets can be hidden, one factor for all of a patient's results takes the place of the first two.
    Each integral is split at the baseline's knots, or at a patient's row of `edges`, and at his changes.
    """
    entry, left, right = np.zeros(len(events.status)), events.last_negative, events.exit_time
    primary = events.status == PRIMARY
    edges = np.tile(design.span_edges, (len(entry), 1)) if edges is None else edges
    cuts = np.hstack([edges, covariates.changes])

    def over(
        start: np.ndarray, stop: np.ndarray, among: np.ndarray | bool = True
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        has = among & (stop > start)
        who = np.nonzero(has)[0]
        return who, *split_gauss_legendre(start[has], stop[has], cuts[who], design.spec.points)

    def at_exit(among: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        who = np.flatnonzero(among)
        return who, right[who, None], np.ones((len(who), 1))

    if events.tests is None:
        factors = [
            Factor("no_primary_by_last_negative", 0, "survived", *over(entry, left)),
            Factor("primary_in_interval", 0, "within", *over(left, right, primary)),
        ]
    else:
        start, stop = events.results.between_tests()
        stretches = events.results.stretches(stop, design.spec)
        factors = [Factor("test_results", 0, "tested", *over(start, stop), stretches, stop > start)]
    factors += [
        Factor("primary_at_exit", 0, "exact", *at_exit(events.exact)),
        Factor("no_competing_before_exit", 1, "survived", *over(entry, right)),
        Factor("competing_at_exit", 1, "exact", *at_exit(events.status == COMPETING)),
    ]
    factors = [factor for factor in factors if len(factor.patients) or factor.stretches]
    return [factor for factor in factors if factor.cause < design.n_causes]


def _chance_of_results(factor: Factor, chances: np.ndarray, integral: np.ndarray) -> np.ndarray:
    assert factor.stretches and factor.spans is not None
    hazards = np.zeros((*factor.spans.shape, *integral.shape[1:]))  # (n, J, D, M)
    hazards[factor.spans] = integral
    hazards = hazards.swapaxes(0, 1)
    free = np.exp(-np.cumulative_sum(hazards, axis=0, include_initial=True))
    return chance_of_results(factor.stretches.by_draw(chances), free[:-1] * -np.expm1(-hazards), free[-1])


def log_factor(factor: Factor, chances: np.ndarray, integral: np.ndarray) -> np.ndarray:
    """From its rows' H, shape (m, D, M). A `tested` factor gives a row for every patient of the cohort."""
    if factor.kind == "tested":
        return np.log(_chance_of_results(factor, chances, integral))
    if factor.kind == "survived":
        return -integral
    return np.log((-np.expm1(-integral) if factor.kind == "within" else integral).clip(TINY))


def event_log_likelihood(
    parameters: Parameters, factors: list[Factor], covariates: Steps, coefficients: np.ndarray
) -> np.ndarray:
    """log p(T_i, delta_i | u_i, theta), shape (n, D, M). The hazards have the coefficients' precision."""
    total = np.zeros(coefficients[:, :, 0].shape)
    for factor in factors:
        who = factor.patients
        hazard = parameters.hazard(factor.cause, factor.times)(covariates[who], coefficients[who])
        integral = (factor.weights[:, None, None, :].astype(hazard.dtype) @ hazard)[:, :, 0].astype(float)
        total[factor.rows] += log_factor(factor, parameters.chances, integral)
    return total


class ByPeriod(NamedTuple):
    """Events as the records and the model have them. The last two have shape (causes, n, periods)."""

    log_likelihood: np.ndarray  # (n, D, 1), by a rule that is split at the periods' edges
    residual: np.ndarray  # observed less expected, as a mean over the draws
    expected: np.ndarray


def events_by_period(
    parameters: Parameters, events: Events, covariates: Steps, coefficients: np.ndarray, edges: np.ndarray
) -> ByPeriod:
    """A residual is the log-likelihood's slope in the log hazard of one period, from when a patient joined.

    That shares an event which is known only to lie in an interval among the periods of that interval.
    """
    total, joined = np.zeros(coefficients[:, :, 0].shape), events.observed_from[:, None]
    residual, expected = np.zeros((2, parameters.design.n_causes, len(total), len(edges) - 1))
    own_edges = np.hstack([np.tile(edges, (len(total), 1)), joined])
    for factor in event_factors(parameters.design, events, covariates, own_edges):
        who = factor.patients
        hazard = parameters.hazard(factor.cause, factor.times)(covariates[who], coefficients[who])[..., 0]
        hazard *= factor.weights[:, None]
        in_period = np.eye(len(edges) - 1)[np.searchsorted(edges[1:-1], factor.times)]
        parts = (hazard * (factor.times >= joined[who])[:, None]) @ in_period  # (m, D, periods)
        integral = hazard.sum(axis=-1, keepdims=True)
        value = log_factor(factor, parameters.chances, integral)
        nudged = log_factor(factor, parameters.chances, integral + NUDGE * parts)
        total[factor.rows] += value
        residual[factor.cause, factor.rows] += (nudged - value).mean(axis=1) / NUDGE
        if factor.kind != "exact":
            np.add.at(expected[factor.cause], who, parts.mean(axis=1))
    return ByPeriod(total, residual, expected)


def marker_log_likelihood(
    parameters: Parameters, histories: Histories, coefficients: np.ndarray
) -> np.ndarray:
    """log p(y_i | u_i, theta) on each marker's transformed scale, shape (n, D, M)."""
    total = np.zeros_like(coefficients[:, :, 0])
    for data, block in zip(histories.measured, parameters.design.all_blocks, strict=True):
        total += log_density(data, parameters.scale(data.marker.name), coefficients[:, :, block])
    return total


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
    for who in (late[some] for some in in_slices(len(late), count * len(parameters))):
        if selection := Selection.of(parameters, histories.select(who), events.select(who), count):
            found[who] = selection.log_chance(parameters)
    return found
