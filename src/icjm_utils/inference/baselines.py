"""New baseline hazards for every draw of the other parameters, which the new cohort does not get to move.

Each draw has a posterior of its own for the baselines and the patients' effects. In whitened coordinates
these are all nearly the same, so one chain can pass through them, settling at each by a few steps of
Hamiltonian Monte Carlo. nutpie cannot change its target between draws, and so is not used here.
"""

from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import takewhile
from threading import Event

import numpy as np
import xarray as xr
from tqdm import tqdm

from icjm_utils.inference.kernel.target import Target, prepared
from icjm_utils.inference.posterior import patients_group, to_tree
from icjm_utils.inference.problem import Problem
from icjm_utils.inference.sampling import Run, available_cores
from icjm_utils.model.parameters import VARIABLES, Parameters
from icjm_utils.runs import progress_bar

WARM_UP = 100
# A move that is accepted nearly forgets where it began. The draws share so many, with at least one each.
MOVES, MOST_MOVES_A_DRAW = 2400, 3
KEPT_IN_A_CHAIN = 50  # draws of the patients' coefficients
ACCEPTANCE = (0.85, 0.96, 0.99)  # the targets of a chain, which starts again after a divergence
QUARTER = np.pi / 2
MOST_STEPS = 200
DIVERGENCE = 1000.0


class _Chain:
    """A position, with the density's value and gradient there."""

    def __init__(self, target: Target, centre: np.ndarray, rng: np.random.Generator) -> None:
        self.centre, self._rng = centre.copy(), rng
        self.density, self.step = target.centred_at(self.centre), target.size**-0.25
        self.x = 0.7 * rng.standard_normal(target.size)
        self.value, self.slope = self.density(self.x)

    def go_to(self, centre: np.ndarray) -> None:
        if not np.array_equal(centre, self.centre):
            self.centre[:] = centre
            self.value, self.slope = self.density(self.x)

    def move(self) -> float:
        """About a quarter of a standard normal's orbit. Gives the error in energy.

        Each step follows that orbit exactly, between two kicks from what the posterior adds to the normal.
        """
        steps = min(int(np.ceil(QUARTER / self.step)), MOST_STEPS)
        step = min(self.step, QUARTER / steps) * self._rng.uniform(0.8, 1.2)
        position, momentum = self.x, self._rng.standard_normal(len(self.x))
        cos, sin = np.cos(step), np.sin(step)
        error = self.value - momentum @ momentum / 2
        momentum += step / 2 * (self.slope + position)
        with np.errstate(all="ignore"):
            for _ in range(steps):
                position, momentum = cos * position + sin * momentum, cos * momentum - sin * position
                value, slope = self.density(position)
                momentum += step * (slope + position)
            momentum -= step / 2 * (slope + position)
            error -= value - momentum @ momentum / 2
        loss = float(error) if np.isfinite(error) else np.inf
        if self._rng.exponential() > loss:
            self.x, self.value, self.slope = position, value, slope
        return loss


def _until[Item](stop: Event, items: Iterable[Item]) -> Iterator[Item]:
    return takewhile(lambda _: not stop.is_set(), items)


def _follow_the_mode(target: Target, centres: np.ndarray, rng: np.random.Generator, stop: Event) -> None:
    """Move each draw's centre by a Newton step, so that a point is about as typical under any of them.

    The curvature is near one in these coordinates, so that step is the change in the gradient.
    """
    size, centre = target.n_population, target.population.centre.copy()
    density, x = target.centred_at(centre), np.r_[np.zeros(size), rng.standard_normal(target.size - size)]
    usual = density(x)[1][:size]
    for held in _until(stop, centres if np.ptp(centres, axis=0).any() else ()):
        centre[:] = held
        held += (density(x)[1][:size] - usual) @ target.population.scaling


def _run(
    target: Target, centres: np.ndarray, rng: np.random.Generator, moves: int, bar: tqdm, stop: Event
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each draw's population coordinates and divergence, and some draws' patients' coefficients."""
    _follow_the_mode(target, centres, rng, stop)
    found, diverging = np.empty((len(centres), target.n_population)), np.zeros(len(centres), dtype=bool)
    for acceptance in ACCEPTANCE:
        chain, coefficients = _Chain(target, centres[0], rng), []
        for number in _until(stop, range(WARM_UP)):
            surplus = np.exp(-max(chain.move(), 0)) - acceptance
            chain.step = min(chain.step * np.exp(surplus / np.sqrt(1 + number / 5)), QUARTER)
        for number in _until(stop, range(len(centres))):
            chain.go_to(centres[number])
            diverging[number] = max(chain.move() for _ in range(moves)) > DIVERGENCE
            found[number] = chain.x[: target.n_population]
            if number in _kept(len(centres)):
                coefficients.append(target.coefficients([chain.x], chain.density)[0])
            bar.update(acceptance == ACCEPTANCE[0])
        if not diverging.any():
            break
    return found, diverging, np.array(coefficients)


def _kept(draws: int) -> range:
    return range(0, draws, max(1, draws // KEPT_IN_A_CHAIN))


def sample_baselines(
    problem: Problem, held: Parameters, new_chances: list[str], run: Run, rng: np.random.Generator
) -> xr.DataTree:
    """`held` has the draws of all the chains in turn, in the user's units. All else of them is kept."""
    target = prepared(problem, rng, new_chances)
    values = problem.coordinates(problem.units.standardise_parameters(held)).values()
    centres = np.hstack([value.reshape(len(held), -1) for value in values])
    free = target.population.scaling.any(axis=0)
    centres[:, free] = target.population.centre[free]
    centres, stop = centres.reshape(run.chains, -1, centres.shape[1]), Event()
    moves = int(np.clip(round(MOVES / len(held)), 1, MOST_MOVES_A_DRAW))
    bar = progress_bar("Sampling", len(held), run.progress)
    with bar, ThreadPoolExecutor(available_cores()) as pool:
        try:
            pairs = zip(centres, rng.spawn(run.chains), strict=True)
            runs = [pool.submit(_run, target, *pair, moves, bar, stop) for pair in pairs]
            found, diverging, coefficients = map(np.array, zip(*(own.result() for own in runs), strict=True))
        finally:
            stop.set()
    new = problem.units.restore(target.parameters(found, centres))
    sampled = ["baseline", "chances"] if new_chances else ["baseline"]
    kept = {name: getattr(held, name).reshape(new[name].shape) for name in VARIABLES if name not in sampled}
    tree = to_tree(problem.design, new | kept, xr.Dataset({"diverging": (("chain", "draw"), diverging)}))
    coefficients = problem.units.restore_coefficients(coefficients)
    tree["patients"] = patients_group(coefficients, _kept(found.shape[1]), problem.ids)
    return tree
