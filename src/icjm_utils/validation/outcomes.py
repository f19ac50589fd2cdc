"""Who was at risk at a landmark, and who became a case, where the records leave that open.

A patient is *at risk* if he is truly free of both events at the landmark, and a *case* if the primary event
then comes first and within the window. Neither is always observed, so each patient has two weights.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from icjm_utils.cohort.outcomes import SAME_TIME
from icjm_utils.cohort.settings import CENSORED, PRIMARY
from icjm_utils.model.data import Events, Histories
from icjm_utils.model.likelihood import TINY, Stretches
from icjm_utils.model.parameters import CumulativeHazard, Parameters, fine_grid
from icjm_utils.prediction.curves import incidence_steps
from icjm_utils.prediction.effects import Points, in_batches

STEPS_IN_A_WINDOW, STEPS_IN_ALL = 16, 32

type Window = tuple[float, float]


@dataclass(frozen=True)
class Weights:
    """The chances of being at risk and of being a case. Shapes are (n,), or (n, D) by parameter draw."""

    at_risk: np.ndarray
    case: np.ndarray

    def take(self, who: np.ndarray) -> "Weights":
        return Weights(self.at_risk[who], self.case[who])

    def mean(self) -> "Weights":
        return Weights(self.at_risk.mean(axis=1), self.case.mean(axis=1))


def true_weights(primary: np.ndarray, competing: np.ndarray, start: float, stop: float) -> Weights:
    at_risk = np.minimum(primary, competing) > start
    return Weights(1.0 * at_risk, 1.0 * (at_risk & (primary <= np.minimum(competing, stop))))


def known_cases(events: Events, start: float, stop: float) -> np.ndarray:
    """Those whose record alone makes them a case. Where tests can miss, the onset may be any time before."""
    earliest = events.last_negative if events.negatives is None else 0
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
    sensitivity: np.ndarray,
    window: Window,
) -> tuple[np.ndarray, np.ndarray]:
    """Given the coefficients, from their cumulative hazards. Shapes (n, D, M)."""
    stretches, (start, stop) = Stretches.of(events), window
    results, unseen = stretches.chances(sensitivity), ~stretches.found[:, None, None]

    def free(times: np.ndarray, low: float, high: float) -> np.ndarray:
        return np.exp(-_at(grid, primary, times.clip(low, high)))

    def before_last_test(low: float, high: float) -> np.ndarray | int:
        """The chance of an onset between these times and before the last test, and of the results."""
        return sum(
            results[:, :, j, None]
            * (free(stretches.start[:, j], low, high) - free(stretches.stop[:, j], low, high))
            for j in range(stretches.start.shape[1])
        )

    left, right = events.last_negative, events.exit_time
    record = (before_last_test(0, np.inf) + unseen * free(left, 0, np.inf)).clip(TINY)
    at_risk = before_last_test(start, np.inf) + unseen * free(left, start, np.inf)
    case = before_last_test(start, stop) + unseen * (free(left, start, stop) - free(right, start, stop))

    # After censoring, the primary event must also come before the competing one.
    inside = (grid >= start) & (grid <= stop)
    since_exit = (competing[inside] - _at(grid, competing, right)).clip(0)
    later = incidence_steps(np.maximum(primary[inside], _at(grid, primary, right)), since_exit).sum(axis=0)
    case += (events.status == CENSORED)[:, None, None] * later

    exact = ((events.status == PRIMARY) & (left == right))[:, None, None]
    return np.where(exact, 1, at_risk / record), np.where(
        exact, (right <= stop + SAME_TIME)[:, None, None], case / record
    )


def model_weights(
    parameters: Parameters, histories: Histories, events: Events, windows: Sequence[Window], points: Points
) -> list[Weights]:
    """For each window, by draw, given each patient's whole record. They hold for exits after its start.

    Sums of these estimate the sums of the true indicators if the model is right, and if tests and
    censoring depend on nothing but what was recorded.
    """
    end = max(events.exit_time.max(), *(stop for _, stop in windows))
    steps = [np.linspace(*window, STEPS_IN_A_WINDOW // 2 + 1) for window in windows]
    knots = np.unique(np.r_[0, *steps, end])
    grid = fine_grid(knots, end / STEPS_IN_ALL)
    hazards = [CumulativeHazard(parameters, cause, grid) for cause in (0, 1)]
    found = np.empty((len(windows), 2, len(histories), len(parameters)))
    for who, particles in in_batches(parameters, histories, events, points):
        curves = [hazard(histories.covariates[who], particles.coefficients) for hazard in hazards]
        for weights, window in zip(found, windows, strict=True):
            chances = _chances(grid, curves[0], curves[1], events.select(who), parameters.sensitivity, window)
            weights[:, who] = np.vecdot(chances, particles.weights).clip(0, 1)
    return [Weights(at_risk, np.minimum(case, at_risk)) for at_risk, case in found]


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
