"""Each patient's likelihood with his effects integrated out."""

import numpy as np

from icjm_utils.errors import progress_bar
from icjm_utils.model.data import Events, Histories
from icjm_utils.model.parameters import VARIABLES, Parameters
from icjm_utils.model.selection import log_selected
from icjm_utils.prediction.effects import Points, in_batches

MARGINAL_POINTS = 8192
POINTS_A_DRAW = 64


def _integrate(
    parameters: Parameters, histories: Histories, events: Events, points: Points, progress: bool = False
) -> np.ndarray:
    found = np.empty((2, len(histories), len(parameters)))
    with progress_bar("Patients", len(histories), progress) as bar:
        for who, particles in in_batches(parameters, histories, events, points):
            found[:, who] = particles.log_joint, particles.log_markers
            bar.update(len(particles.weights))
    return found


def at_the_means(
    parameters: Parameters, histories: Histories, events: Events, rng: np.random.Generator
) -> np.ndarray:
    """log p(markers, events) and log p(markers) at the posterior means. Shape (2, n).

    The first is divided by the chance of selection, for a patient who joined late.
    """
    mean = parameters.mean()
    found = _integrate(mean, histories, events, Points.draw(mean, MARGINAL_POINTS, rng))
    found[0] -= log_selected(mean, histories, events)
    return found[..., 0]


def by_draw(
    parameters: Parameters, histories: Histories, events: Events, rng: np.random.Generator, progress: bool
) -> np.ndarray:
    """The same under each draw. Shape (2, n, D).

    A few points, shared by the draws, give each one's difference from the posterior means. Their error
    nearly cancels in that difference, which is added to the precise value at the means.
    """
    mean = parameters.mean()
    joined = (np.concatenate([getattr(mean, name), getattr(parameters, name)]) for name in VARIABLES)
    both = Parameters(mean.design, *joined)
    rough = _integrate(
        both, histories, events, Points.draw(mean, POINTS_A_DRAW, rng).shared_by(len(both)), progress
    )
    rough[0] -= log_selected(both, histories, events, POINTS_A_DRAW)
    return at_the_means(parameters, histories, events, rng)[..., None] + rough[..., 1:] - rough[..., :1]
