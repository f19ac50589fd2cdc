"""Who was at risk at a landmark, and who became a case, where the records leave that open.

A patient is *at risk* if he is truly free of both events at the landmark, and a *case* if the primary event
then comes first and within the window. Neither is always observed, so each patient has two weights.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from icjm_utils.cohort.settings import CENSORED, PRIMARY
from icjm_utils.cohort.times import SAME_TIME
from icjm_utils.model.cumulative import CumulativeHazard, hazard_grid
from icjm_utils.model.data import Events, Histories
from icjm_utils.model.parameters import Parameters
from icjm_utils.model.results import chance_of_results
from icjm_utils.prediction.curves import incidence_steps
from icjm_utils.prediction.effects import Points, in_batches

STEPS_IN_A_WINDOW, STEPS_IN_ALL = 16, 32

type Window = tuple[float, float]


@dataclass(frozen=True)
class Weights:
    """What each patient counts for, among those at risk and among the cases. Shapes are (..., n)."""

    at_risk: np.ndarray
    case: np.ndarray


@dataclass(frozen=True)
class FilledIn:
    """Outcomes from a fit: each patient's chances under each of its draws. Shapes are (D, n)."""

    at_risk: np.ndarray
    case: np.ndarray

    def take(self, who: np.ndarray) -> "FilledIn":
        return FilledIn(self.at_risk[:, who], self.case[:, who])

    def weights(self) -> Weights:
        return Weights(self.at_risk.mean(axis=0), self.case.mean(axis=0))

    def resample(self, counts: np.ndarray, rng: np.random.Generator) -> Weights:
        """Each row of `counts` takes one parameter draw, and draws every open outcome from its chances.

        The counts have a mean square of 2, and would count the variance of those outcomes twice. So each
        outcome is moved only part of the way from its chance to its draw.
        """
        draws, luck = rng.integers(len(self.case), size=len(counts)), rng.random(counts.shape)

        def drawn(chance: np.ndarray) -> np.ndarray:
            return counts * (chance + ((luck < chance) - chance) / np.sqrt(2))

        return Weights(drawn(self.at_risk[draws]), drawn(self.case[draws]))


@dataclass(frozen=True)
class Censored:
    """Outcomes that are known unless censored, weighted by the inverse chance of staying uncensored.

    `events` are those of the patients who exit after the landmark. An exit is taken for the event's time.
    """

    events: Events
    stop: float

    def take(self, who: np.ndarray) -> "Censored":
        return Censored(self.events.select(who), self.stop)

    def weights(self) -> Weights:
        found = self.resample(np.ones((1, len(self.events.status))))
        return Weights(found.at_risk[0], found.case[0])

    def resample(self, counts: np.ndarray, rng: object = None) -> Weights:
        """Each row of `counts` has its own Kaplan-Meier curve of censoring. A tied event comes first."""
        time, censored = self.events.exit_time, self.events.status == CENSORED
        lost, order = censored & (time < self.stop - SAME_TIME), np.lexsort([censored, time])
        in_order = counts[:, order]
        remaining = in_order[:, ::-1].cumsum(axis=1)[:, ::-1]
        uncensored = np.empty_like(counts)
        uncensored[:, order] = np.cumprod(1 - lost[order] * in_order / remaining, axis=1)
        weight = np.divide(counts, uncensored, out=np.zeros_like(counts), where=~lost)
        return Weights(weight, weight * ((self.events.status == PRIMARY) & (time <= self.stop + SAME_TIME)))


type InWindow = FilledIn | Censored


def true_weights(primary: np.ndarray, competing: np.ndarray, start: float, stop: float) -> Weights:
    at_risk = np.minimum(primary, competing) > start
    return Weights(1.0 * at_risk, 1.0 * (at_risk & (primary <= np.minimum(competing, stop))))


def known_cases(events: Events, start: float, stop: float, tests_can_miss: bool) -> np.ndarray:
    """Those whose record alone makes them a case. Where tests can miss, the onset may be any time before."""
    earliest = 0 if tests_can_miss else events.last_negative
    return (
        (events.status == PRIMARY) & (earliest >= start - SAME_TIME) & (events.exit_time <= stop + SAME_TIME)
    )


def _at(grid: np.ndarray, curves: np.ndarray, times: np.ndarray) -> np.ndarray:
    """`curves`, shape (grid, n, D, M), at each patient's own time."""
    place = np.searchsorted(grid, times).clip(1, len(grid) - 1)
    share = ((times - grid[place - 1]) / np.diff(grid)[place - 1])[:, None, None]
    patient = np.arange(len(times))
    return curves[place - 1, patient] * (1 - share) + curves[place, patient] * share


def _chances(
    grid: np.ndarray,
    primary: np.ndarray,
    competing: np.ndarray,
    events: Events,
    parameters: Parameters,
    window: Window,
) -> tuple[np.ndarray, np.ndarray]:
    """Given the coefficients, from their cumulative hazards. Shapes (n, D, M)."""
    (start, stop), (left, right) = window, (events.last_negative, events.exit_time)
    _, ends = events.results.between_tests()
    weights = events.results.stretches(ends, parameters.design.spec.n_kinds).by_draw(parameters.chances)
    edges = np.vstack([np.zeros(len(left)), ends.T])

    def free(times: np.ndarray, low: float, high: float) -> np.ndarray:
        return np.exp(-_at(grid, primary, times.clip(low, high)))

    def onset_within(low: float, high: float, after_last_test: np.ndarray) -> np.ndarray:
        """The chance of his results, and of an onset between these times."""
        spans = -np.diff([free(times, low, high) for times in edges], axis=0)
        return chance_of_results(weights, spans, after_last_test)

    record = onset_within(0, np.inf, free(left, 0, np.inf))
    weights[0] = 0  # a patient with the event at entry is at risk at no landmark
    at_risk = onset_within(start, np.inf, free(left, start, np.inf))
    unseen = free(left, start, stop) - free(right, start, stop)

    # After censoring, the primary event must also come before the competing one.
    inside = (grid >= start) & (grid <= stop)
    since_exit = (competing[inside] - _at(grid, competing, right)).clip(0)
    later = incidence_steps(np.maximum(primary[inside], _at(grid, primary, right)), since_exit).sum(axis=0)
    case = onset_within(start, stop, unseen + (events.status == CENSORED)[:, None, None] * later)

    exact, in_window = events.exact[:, None, None], (right <= stop + SAME_TIME)[:, None, None]
    return np.where(exact, 1, at_risk / record), np.where(exact, in_window, case / record)


def model_weights(
    parameters: Parameters, histories: Histories, events: Events, windows: Sequence[Window], points: Points
) -> list[FilledIn]:
    """For each window, by draw, given each patient's whole record. They hold for exits after its start.

    Sums of these estimate the sums of the true indicators if the model is right, and if tests and
    censoring depend on nothing but what was recorded.
    """
    end = max(events.exit_time.max(), *(stop for _, stop in windows))
    steps = [np.linspace(*window, STEPS_IN_A_WINDOW // 2 + 1) for window in windows]
    knots = np.unique(np.r_[0, *steps, end])
    grid = hazard_grid(parameters, knots, end / STEPS_IN_ALL)
    hazards = [CumulativeHazard(parameters, cause, grid) for cause in (0, 1)]
    found = np.empty((len(windows), 2, len(histories), len(parameters)))
    for who, particles in in_batches(parameters, histories, events, points):
        single = particles.coefficients.astype(np.float32)
        curves = [hazard(histories.covariates[who], single).astype(float) for hazard in hazards]
        for weights, window in zip(found, windows, strict=True):
            chances = _chances(grid, curves[0], curves[1], events.select(who), parameters, window)
            weights[:, who] = np.vecdot(chances, particles.weights).clip(0, 1)
    return [FilledIn(at_risk.T, np.minimum(case, at_risk).T) for at_risk, case in found]
