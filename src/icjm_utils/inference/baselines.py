"""New baseline hazards for every draw of the other parameters, which the new cohort does not get to move.

Each draw has a posterior of its own for the baselines and the patients' effects. In whitened coordinates
these are all nearly the same, so one chain can pass through them, settling at each by a few steps of
Hamiltonian Monte Carlo. nutpie cannot change its target between draws, and so is not used here.
"""

from concurrent.futures import ThreadPoolExecutor
from threading import Event

import numpy as np
import xarray as xr
from tqdm import tqdm

from icjm_utils.errors import progress_bar
from icjm_utils.inference.kernel.chain import prepared
from icjm_utils.inference.kernel.entry import Entry
from icjm_utils.inference.kernel.target import Target
from icjm_utils.inference.posterior import to_tree
from icjm_utils.inference.problem import Problem
from icjm_utils.inference.sampling import available_cores
from icjm_utils.model.parameters import VARIABLES, Parameters

WARM_UP = 150
MOVES_A_DRAW = 3  # each one that is accepted nearly forgets where it began
ACCEPTANCE = 0.85
QUARTER = np.pi / 2
MOST_STEPS = 200
DIVERGENCE = 1000.0


def _move(density: Entry, x: np.ndarray, step: float, rng: np.random.Generator) -> tuple[np.ndarray, float]:
    """About a quarter of a standard normal's orbit. Gives the next point and the error in energy.

    Each step follows that orbit exactly, between two kicks from what the posterior adds to the normal.
    """
    steps = min(int(np.ceil(QUARTER / step)), MOST_STEPS)
    step = min(step, QUARTER / steps) * rng.uniform(0.8, 1.2)
    position, momentum = x, rng.standard_normal(len(x))
    cos, sin = np.cos(step), np.sin(step)
    value, slope = density(position)
    error = value - momentum @ momentum / 2
    momentum += step / 2 * (slope + position)
    with np.errstate(all="ignore"):
        for _ in range(steps):
            position, momentum = cos * position + sin * momentum, cos * momentum - sin * position
            value, slope = density(position)
            momentum += step * (slope + position)
        momentum -= step / 2 * (slope + position)
        error -= value - momentum @ momentum / 2
    loss = float(error) if np.isfinite(error) else np.inf
    return (position if rng.exponential() > loss else x), loss


def _chain(
    target: Target, centres: np.ndarray, rng: np.random.Generator, bar: tqdm, stop: Event
) -> tuple[np.ndarray, np.ndarray]:
    centre = centres[0].copy()
    density, x, step = target.centred_at(centre), 0.7 * rng.standard_normal(target.size), target.size**-0.25
    for number in range(WARM_UP):
        x, error = _move(density, x, step, rng)
        surplus = np.exp(-max(error, 0)) - ACCEPTANCE
        step = min(step * np.exp(surplus / np.sqrt(1 + number / 5)), QUARTER)
    found, diverging = np.empty((len(centres), target.n_population)), np.zeros(len(centres), dtype=bool)
    for number, held in enumerate(centres):
        centre[:] = held
        for _ in range(0 if stop.is_set() else MOVES_A_DRAW):
            x, error = _move(density, x, step, rng)
            diverging[number] |= error > DIVERGENCE
        found[number] = x[: target.n_population]
        bar.update()
    return found, diverging


def sample_baselines(
    problem: Problem, held: Parameters, chains: int, rng: np.random.Generator, progress: bool
) -> xr.DataTree:
    """`held` has the draws of all `chains` in turn, in the user's units. They are kept exactly."""
    target = prepared(problem, rng, baseline_only=True)
    values = problem.coordinates(problem.units.standardise_parameters(held)).values()
    centres = np.hstack([value.reshape(len(held), -1) for value in values])
    centres[:, -target.n_population :] = target.population.centre[-target.n_population :]
    centres, stop = centres.reshape(chains, -1, centres.shape[1]), Event()
    with (
        progress_bar("Sampling", len(held), progress) as bar,
        ThreadPoolExecutor(available_cores()) as pool,
    ):
        try:
            runs = [
                pool.submit(_chain, target, *pair, bar, stop)
                for pair in zip(centres, rng.spawn(chains), strict=True)
            ]
            found, diverging = map(np.array, zip(*(run.result() for run in runs), strict=True))
        finally:
            stop.set()
    new = problem.units.restore(target.parameters(found, centres))
    kept = {name: getattr(held, name).reshape(new[name].shape) for name in VARIABLES if name != "baseline"}
    return to_tree(problem.design, new | kept, xr.Dataset({"diverging": (("chain", "draw"), diverging)}))
