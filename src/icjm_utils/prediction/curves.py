"""Risk curves on a grid of times, for each particle and averaged over them."""

import numpy as np

from icjm_utils.model.data import Events, Histories
from icjm_utils.model.parameters import CumulativeHazard, Parameters, fine_grid
from icjm_utils.prediction.effects import Points, in_batches

STEP = 0.125


def incidence_steps(primary: np.ndarray, competing: np.ndarray) -> np.ndarray:
    """What each step of the grid, the first axis, adds to equation 4.

    Each cumulative hazard is counted from when its event became possible. A step adds the exact fall in
    exp(-primary) times the chance of no competing event by mid-step, so the sum never passes one.
    """
    survival = np.exp(-primary)
    return (survival[:-1] - survival[1:]) * np.exp((competing[1:] + competing[:-1]) / -2)


def window_incidence(
    parameters: Parameters, covariates: np.ndarray, coefficients: np.ndarray, start: float, stop: float
) -> np.ndarray:
    """Equation 8 at given coefficients, shape (n, D, M)."""
    grid = fine_grid(np.array([start, stop]), STEP)
    cumulative = (CumulativeHazard(parameters, cause, grid)(covariates, coefficients) for cause in (0, 1))
    return incidence_steps(*cumulative).sum(axis=0)


def predict_window(
    parameters: Parameters, histories: Histories, start: float, stop: float, points: Points
) -> np.ndarray:
    """Equation 8 for n patients free of both events at `start`, from their measurements up to then."""
    known, events = histories.select(until=start), Events.event_free(np.full(len(histories), start), start)
    risk = np.empty(len(known))
    for who, particles in in_batches(parameters, known, events, points):
        each = window_incidence(parameters, known.covariates[who], particles.coefficients, start, stop)
        risk[who] = np.vecdot(each, particles.weights).mean(axis=1)
    return risk


def survival_by_draw(
    parameters: Parameters, histories: Histories, last_negative: np.ndarray, grid: np.ndarray, points: Points
) -> np.ndarray:
    """One minus equation 6 for each draw, shape (n, D, grid). Each `last_negative` is on the grid."""
    cumulative, start = CumulativeHazard(parameters, 0, grid), np.searchsorted(grid, last_negative)
    survival = np.empty((len(histories), len(parameters), len(grid)))
    for who, particles in in_batches(parameters, histories, Events.event_free(last_negative, 0), points):
        total = cumulative(histories.covariates[who], particles.coefficients)
        np.subtract(total[start[who], np.arange(total.shape[1])], total, out=total)
        np.exp(np.minimum(total, 0, out=total), out=total)
        survival[who] = np.moveaxis(np.vecdot(total, particles.weights), 0, -1)
    return survival
