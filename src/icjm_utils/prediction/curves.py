"""Risk curves on a grid of times, for each particle and averaged over them."""

from collections.abc import Iterator

import numpy as np

from icjm_utils.model.cumulative import CumulativeHazard, chance_of_event, hazard_grid
from icjm_utils.model.data import Events, Histories
from icjm_utils.model.parameters import Parameters
from icjm_utils.model.steps import Steps
from icjm_utils.prediction.effects import Points, in_batches

STEP = 0.125
WINDOW_STEPS = 16


def incidence_steps(primary: np.ndarray, competing: np.ndarray | None = None) -> np.ndarray:
    """What each step of the grid, the first axis, adds to equation 4, or without `competing` to equation 6.

    Each cumulative hazard is counted from when its event became possible. A step adds the exact fall in
    exp(-primary) times the chance of no competing event by mid-step, so the sum never passes one.
    """
    steps = np.diff(chance_of_event(primary), axis=0)
    return steps if competing is None else steps * np.exp((competing[1:] + competing[:-1]) / -2)


def true_risk(
    parameters: Parameters, covariates: Steps, coefficients: np.ndarray, grid: np.ndarray
) -> np.ndarray:
    """Equation 6 from entry, at given coefficients and before any test. Shape (n D M, grid)."""
    present_at_entry = parameters.chances[:, -1:]
    later = chance_of_event(CumulativeHazard(parameters, 0, grid)(covariates, coefficients))
    return (present_at_entry + (1 - present_at_entry) * later).reshape(len(grid), -1).T


def weighted_band(values: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
    """The mean and the 95% limits along the last axis."""
    weights = np.broadcast_to(weights / weights.sum(axis=-1, keepdims=True), values.shape)
    lower, upper = np.quantile(values, [0.025, 0.975], axis=-1, weights=weights, method="inverted_cdf")
    return {"mean": np.vecdot(values, weights), "lower": lower, "upper": upper}


def window_incidence(
    parameters: Parameters, covariates: Steps, coefficients: np.ndarray, start: float, stop: float
) -> np.ndarray:
    """Equation 8 at given coefficients, shape (n, D, M)."""
    grid = hazard_grid(parameters, np.array([start, stop]), max(STEP, (stop - start) / WINDOW_STEPS))
    cumulative = (CumulativeHazard(parameters, cause, grid)(covariates, coefficients) for cause in (0, 1))
    return incidence_steps(*cumulative).sum(axis=0)


def window_particles(
    parameters: Parameters, histories: Histories, start: float, stop: float, points: Points
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Equation 8 for patients free of both events at `start`, from their measurements up to then.

    Gives each batch's risks and their weights, both of shape (patients, D M).
    """
    known, events = histories.select(until=start), Events.event_free(np.full(len(histories), start), start)
    for who, particles in in_batches(parameters, known, events, points):
        each = window_incidence(
            parameters, known.covariates[who], particles.coefficients.astype(np.float32), start, stop
        )
        yield each.reshape(len(each), -1), particles.weights.reshape(len(each), -1) / len(parameters)


def predict_window(
    parameters: Parameters, histories: Histories, start: float, stop: float, points: Points
) -> np.ndarray:
    """The mean of equation 8, shape (n,)."""
    batches = window_particles(parameters, histories, start, stop, points)
    return np.concatenate([np.zeros(0), *(np.vecdot(*batch) for batch in batches)])
