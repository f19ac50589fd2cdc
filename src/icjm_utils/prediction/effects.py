"""The posterior of new patients' coefficients (equations 5 and 7), and their marginal likelihood."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import gammaincinv, gammaln, ndtri
from scipy.stats import qmc

from icjm_utils.inference.approximation import approximate
from icjm_utils.model import likelihood
from icjm_utils.model.data import Events, Histories
from icjm_utils.model.parameters import VARIABLES, Parameters, in_slices
from icjm_utils.runs import progress_bar

PROPOSAL_DF = 6
MODE_STEPS = 7
FEW_EFFECTS = 4  # with more, each parameter draw gets more points
# One point in eight comes from a proposal that trusts the markers 25 times less. It reaches the second
# mode that an outlying value can make, which a proposal around the first would miss unnoticed.
WIDE_ONE_IN = 8
WIDE_TRUST = 1 / 25
REFINE_BELOW = 0.3  # effective share of the points
REFINED_POINTS = 8  # times as many
MARGINAL_POINTS = 8192
POINTS_A_DRAW = 64
type Patients = tuple[Parameters, Histories, Events]


@dataclass(frozen=True)
class Particles:
    coefficients: np.ndarray  # (n, D, Q, M)
    weights: np.ndarray  # (n, D, M), summing to one within each patient and parameter draw
    efficiency: np.ndarray  # (n,): the weights' effective sample size over M, averaged over the draws
    log_joint: np.ndarray  # (n, D): log p(markers, events), with the effects integrated out
    log_markers: np.ndarray  # (n, D): log p(markers)

    def take(self, who: np.ndarray) -> "Particles":
        return Particles(*(values[who] for values in vars(self).values()))


def _t_points(uniform: np.ndarray) -> np.ndarray:
    radius = np.sqrt(gammaincinv(PROPOSAL_DF / 2, uniform[:, -1:]) / (PROPOSAL_DF / 2))
    return np.ascontiguousarray(ndtri(uniform[:, :-1]) / radius)


def _normalised(log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Weights that sum to one along the last axis, and the log of their sum before."""
    top = log_weights.max(axis=-1, keepdims=True)
    weights = np.exp(log_weights - top)
    total = weights.sum(axis=-1, keepdims=True)
    return weights / total, (top + np.log(total))[..., 0]


@dataclass(frozen=True)
class _Proposal:
    """A multivariate t for the random effects."""

    centre: np.ndarray  # (n, D, q, 1)
    factor: np.ndarray  # (n, D, q, q): G, where G G' is the precision

    @classmethod
    def around(cls, precision: np.ndarray, shift: np.ndarray) -> Self:
        return cls(np.linalg.solve(precision, shift[..., None]), np.linalg.cholesky(precision))

    def take(self, who: np.ndarray) -> Self:
        return replace(self, centre=self.centre[who], factor=self.factor[who])

    def place(self, points: np.ndarray) -> np.ndarray:
        return self.centre + np.linalg.inv(self.factor).mT @ points

    def density(self, effects: np.ndarray) -> np.ndarray:
        """Without the constant that all proposals share."""
        distance = _squared_length(self.factor.mT @ (effects - self.centre))
        determinant = np.diagonal(self.factor, axis1=-2, axis2=-1).prod(axis=-1, keepdims=True)
        power = -(PROPOSAL_DF + self.centre.shape[-2]) / 2
        return determinant * np.exp(power * np.log(1 + distance / PROPOSAL_DF))


def _squared_length(vectors: np.ndarray) -> np.ndarray:
    return np.einsum("ndqm,ndqm->ndm", vectors, vectors)


def _weigh(patients: Patients, main: _Proposal, wide: _Proposal, points: np.ndarray) -> Particles:
    parameters, histories, events = patients
    design, (q, count) = parameters.design, points.shape[-2:]
    cut, root = count // WIDE_ONE_IN, np.linalg.cholesky(parameters.covariance)
    effects = np.concatenate([wide.place(points[..., :cut]), main.place(points[..., cut:])], axis=-1)
    coefficients = design.effect_to_coefficient.T @ effects
    coefficients += parameters.expected_coefficients(histories.fixed)[..., None]
    # The normal prior's constant, over the t proposal's.
    constant = gammaln(PROPOSAL_DF / 2) - gammaln((PROPOSAL_DF + q) / 2) + q / 2 * np.log(PROPOSAL_DF / 2)
    constant -= np.log(np.diagonal(root, axis1=1, axis2=2)).sum(axis=1, keepdims=True)
    by_markers = constant - _squared_length(np.linalg.inv(root) @ effects) / 2
    by_markers += likelihood.marker_log_likelihood(parameters, histories, coefficients)
    by_markers -= np.log(cut * wide.density(effects) + (count - cut) * main.density(effects))
    factors = likelihood.event_factors(design, events, histories.covariates)
    single = coefficients.astype(np.float32)  # the hazards' exponentials take a quarter of the time
    by_events = likelihood.event_log_likelihood(parameters, factors, histories.covariates, single)
    weights, log_joint = _normalised(by_markers + by_events)
    efficiency = np.mean(1 / np.square(weights).sum(axis=-1), axis=-1) / count
    return Particles(coefficients, weights, efficiency, log_joint, _normalised(by_markers)[1])


def _match_moments(effects: np.ndarray, weights: np.ndarray, before: _Proposal) -> _Proposal:
    """A proposal with the particles' mean and covariance, kept near the last one while they are few."""
    weights = weights[:, :, None]
    mean = np.sum(weights * effects, axis=-1, keepdims=True)
    spread = effects - mean
    kept = np.square(weights).sum(axis=-1, keepdims=True) ** 0.5
    covariance = (weights * spread) @ spread.mT + kept * np.linalg.inv(before.factor @ before.factor.mT)
    return _Proposal(mean, np.linalg.cholesky(np.linalg.inv(covariance)))


def _resampled(particles: Particles, count: int) -> Particles:
    """One patient's, systematically, down to `count` for each parameter draw."""
    levels, before = (np.arange(count) + 0.5) / count, particles.weights.shape[-1]
    chosen = np.array([np.searchsorted(row, levels) for row in particles.weights[0].cumsum(axis=-1)])
    coefficients = np.take_along_axis(particles.coefficients, chosen[None, :, None], axis=-1)
    efficiency = 1 / (1 + count / (particles.efficiency * before))
    weights = np.full((1, *chosen.shape), 1 / count)
    return replace(particles, coefficients=coefficients, weights=weights, efficiency=efficiency)


@dataclass(frozen=True)
class Forecaster:
    """Parameter draws, each with a balanced run of standard multivariate t points from a Sobol sequence."""

    parameters: Parameters
    ordinary: np.ndarray  # (D, q, M)
    spare: np.ndarray  # (a few, q + 1, more): uniform points, from which the `refined` ones are made

    @classmethod
    def of(cls, parameters: Parameters, per_draw: int, rng: np.random.Generator) -> Self:
        """`per_draw` is a power of two."""
        draws, q = len(parameters), parameters.design.n_effects

        def uniform(draws: int, count: int) -> np.ndarray:
            points = qmc.Sobol(q + 1, rng=rng).random_base2(int(np.ceil(np.log2(draws * count))))
            return points[: draws * count].clip(1e-12, 1 - 1e-12).reshape(draws, count, q + 1).mT

        spare = uniform(min(draws, 4), per_draw * (REFINED_POINTS if per_draw < 1024 else 1))
        return cls(parameters, _t_points(uniform(draws, per_draw)), spare)

    @classmethod
    def sharing(cls, parameters: Parameters, particles: int, rng: np.random.Generator) -> Self:
        """About so many over all the draws. Weights normalised over too few points bias a risk downwards."""
        per_draw = 2 ** int(np.log2(particles / len(parameters)))
        if parameters.design.n_effects - len(parameters.design.gaps) > FEW_EFFECTS:
            per_draw = max(per_draw, particles // 32)
        return cls.of(parameters, per_draw, rng)

    @cached_property
    def refined(self) -> np.ndarray:
        """Refining is rare, so the draws share a few runs of its points. Shape (D, q, more)."""
        return _t_points(self.spare)[np.arange(len(self.parameters)) % len(self.spare)]

    def in_batches(self, histories: Histories, events: Events) -> Iterator[tuple[slice, Particles]]:
        """`sample_effects` for many patients, a few at a time so that the arrays stay small."""
        for who in in_slices(len(histories), self.ordinary[:, 0].size):
            yield who, sample_effects(self, histories.select(who), events.select(who))

    def marginal(self, histories: Histories, events: Events, progress: bool = False) -> np.ndarray:
        """log p(markers, events) and log p(markers), shape (2, n, D).

        The first is divided by the chance of selection, for a patient who joined late.
        """
        found = np.empty((2, len(histories), len(self.parameters)))
        with progress_bar("Patients", len(histories), progress) as bar:
            for who, particles in self.in_batches(histories, events):
                found[:, who] = particles.log_joint, particles.log_markers
                bar.update(len(particles.weights))
        count = min(self.ordinary.shape[-1], likelihood.FINE_POINTS)
        found[0] -= likelihood.log_selected(self.parameters, histories, events, count)
        return found


def sample_effects(forecaster: Forecaster, histories: Histories, events: Events) -> Particles:
    """Weighted draws given the markers and `events`; patients with uneven weights get a better proposal."""
    parameters, design = forecaster.parameters, forecaster.parameters.design
    mean = parameters.expected_coefficients(histories.fixed)
    precision, shift = approximate(parameters, histories, MODE_STEPS).of_effects(design, mean)
    prior_precision = np.linalg.inv(parameters.covariance)
    main = _Proposal.around(prior_precision + precision, shift)
    wide = _Proposal.around(prior_precision + WIDE_TRUST * precision, WIDE_TRUST * shift)
    particles = _weigh((parameters, histories, events), main, wide, forecaster.ordinary)
    count = forecaster.ordinary.shape[-1]
    for who in np.flatnonzero(particles.efficiency < REFINE_BELOW)[:, None]:
        patient, more = (parameters, histories.select(who), events.select(who)), forecaster.refined.shape[-1]
        proposal, better = main.take(who), particles.take(who)
        for _ in range(4):
            effects = (better.coefficients - mean[who, ..., None])[:, :, design.random]
            proposal = _match_moments(effects, better.weights, proposal)
            better = _weigh(patient, proposal, wide.take(who), forecaster.refined)
            if better.efficiency[0] * more >= REFINE_BELOW * count * min(2, more / count):
                break
        for name, values in vars(_resampled(better, count) if more > count else better).items():
            getattr(particles, name)[who] = values
    return particles


def marginal_by_draw(
    parameters: Parameters, histories: Histories, events: Events, rng: np.random.Generator, progress: bool
) -> np.ndarray:
    """`Forecaster.marginal`, precisely enough to tell the draws apart.

    A few points, shared by the draws, give each one's difference from the posterior means. Their error
    nearly cancels in that difference, which is added to the precise value at the means.
    """
    mean, first = parameters.mean(), [0] * (1 + len(parameters))
    joined = (np.concatenate([getattr(mean, name), getattr(parameters, name)]) for name in VARIABLES)
    few = Forecaster.of(mean, POINTS_A_DRAW, rng)
    shared = Forecaster(Parameters(mean.design, *joined), few.ordinary[first], few.spare)
    rough = shared.marginal(histories, events, progress)
    precise = Forecaster.of(mean, MARGINAL_POINTS, rng).marginal(histories, events)
    return precise + rough[..., 1:] - rough[..., :1]
