"""The compiled density as a sampler sees it: a C function of one vector, and the way back to parameters."""

import ctypes
import math
from collections.abc import Iterator, Sequence
from dataclasses import astuple
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core.datamodel import default_manager
from scipy.linalg import block_diag
from scipy.optimize import minimize
from scipy.special import expit
from threadpoolctl import threadpool_limits

from icjm_utils.compiling import callback, intrinsic
from icjm_utils.inference.kernel.density import CHANCES, END, SMOOTHING, Inputs, Population, log_density
from icjm_utils.inference.kernel.layout import in_blocks, pack, patient_order
from icjm_utils.inference.problem import Problem, population_scales
from icjm_utils.model.spec import Priors

_DOUBLES = types.CPointer(types.double)
_SIGNATURE = types.int64(types.uint64, _DOUBLES, _DOUBLES, _DOUBLES, types.voidptr)
_ARRAY_LAYOUT = ("meminfo", "parent", "nitems", "itemsize", "data", "shape", "strides")
_compiled: dict[str, Any] = {}
DIFFERENCE = 0.05  # in posterior SDs, and so well above the rounding of single precision


def _words(value: Any) -> Iterator[int]:
    """Nested tuples of arrays as Numba lays them out. They have no owner, so threads share no counter."""
    if isinstance(value, tuple):
        for part in value:
            yield from _words(part)
    else:
        assert value.flags.c_contiguous
        yield from (0, 0, value.size, value.itemsize, value.ctypes.data, *value.shape, *value.strides)


def _require_known_layout() -> None:
    """`_words` would give a Numba with another layout the wrong addresses, and no error."""
    if default_manager.lookup(types.Array(types.float64, 2, "C"))._fields != _ARRAY_LAYOUT:
        fault = f"Numba {numba.__version__} lays arrays out in a way that the kernel does not know."
        raise RuntimeError(f"{fault} Install the Numba that icjm-utils asks for.")


@intrinsic
def _inputs_at(_: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = builder.bitcast(values[0], context.get_value_type(signature.return_type).as_pointer())
        return builder.load(pointer)

    return _compiled["inputs"](address), generate


def _density(size: int, x: Any, gradient: Any, value: Any, inputs: Any) -> int:
    """In nutpie's convention, a positive result marks a point that the sampler should turn back from."""
    slopes = numba.carray(gradient, (size,))
    value[0] = check = log_density(numba.carray(x, (size,)), slopes, _inputs_at(inputs))
    for k in range(len(slopes)):
        check += slopes[k]
    return 0 if math.isfinite(check) else 3


def _compile_for(inputs: Inputs) -> None:
    if "function" not in _compiled:
        _require_known_layout()
        _compiled["inputs"] = numba.typeof(inputs)
        _compiled["function"] = callback(_SIGNATURE, _density)
    assert numba.typeof(inputs) == _compiled["inputs"], "Every problem's arrays must have the same types."


class Entry:
    """`function(size, x, gradient, value, header)`, for as long as this object lives."""

    def __init__(self, inputs: Inputs) -> None:
        self.inputs, self.function = inputs, _compiled["function"]
        self.header = np.array(list(_words(inputs)), dtype=np.int64)
        prototype = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_uint64, *[ctypes.c_void_p] * 4)
        self.call = prototype(self.function.address)

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        x, out = np.ascontiguousarray(x, dtype=float), np.empty(len(x) + 1)
        address = out.ctypes.data
        self.call(len(x), x.ctypes.data, address + out.itemsize, address, self.header.ctypes.data)
        return out[0], out[1:]


class Target:
    """With `only`, all but the baselines and the chances that it names stay where `centre` has them."""

    def __init__(self, problem: Problem, only: Sequence[str] | None = None) -> None:
        design, self.problem, self._order = problem.design, problem, patient_order(problem)
        self._start = {name: draws[0] for name, draws in problem.coordinates(problem.rough).items()}
        starts = np.cumsum([0] + [value.size for value in self._start.values()])
        chances = [list(design.spec.estimated_chances).index(name) + starts[CHANCES] for name in only or ()]
        scaling = np.eye(starts[END])[[*chances, *range(starts[SMOOTHING], starts[END])]]
        if only is None:
            scales = population_scales(problem)
            scaling = block_diag(*(scales.get(name, np.eye(self._start[name].size)) for name in self._start))
        spec, smoothing = design.spec, astuple(design.spec.priors.smoothing)
        population = Population(
            centre=np.concatenate([value.ravel() for value in self._start.values()]),
            scaling=np.ascontiguousarray(scaling),
            starts=starts,
            fixed=in_blocks(problem.histories.fixed[self._order], np.float64),
            fixed_coefficient=design.fixed_to_coefficient.argmax(axis=1),
            effect_sigma=design.sigma_of_coefficient[design.random],
            rough_log_precision=self._start["log_precision"].copy(),
            in_hazard=design.in_hazard.astype(float),
            typical=problem.hazard_terms.mean(axis=0),
            log_rates=problem.log_rates,
            baseline_information=problem.baseline_information,
            penalty_values=problem.penalty[0],
            penalty_vectors=np.ascontiguousarray(problem.penalty[1]),
            normal_sds=np.array([Priors.coefficient_sd, spec.priors.hazard_ratio_sd], dtype=float),
            gamma_priors=np.array([Priors.residual_precision, smoothing, Priors.wishart_scale]),
            chance_limits=np.array(list(spec.estimated_chances.values()), dtype=float).reshape(-1, 2),
        )
        inputs = Inputs(population, *pack(problem, self._order), np.zeros((0, 0)))
        _compile_for(inputs)
        self.population, self.entry = population, Entry(inputs)
        self.n_population = len(scaling)
        self.size = self.n_population + len(self._order) * design.n_effects

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        return self.entry(x)

    def centred_at(self, centre: np.ndarray) -> Entry:
        """The same density about another centre, which its caller may change in place."""
        return Entry(self.entry.inputs._replace(population=self.population._replace(centre=centre)))

    def coefficients(self, points: Any, entry: Entry | None = None) -> np.ndarray:
        """The patients' standardised coefficients at each point, in cohort order. Shape (points, n, Q)."""
        found = np.empty((len(self._order), self.problem.design.n_coefficients))
        entry = Entry((entry or self.entry).inputs._replace(coefficients=found))
        coefficients = np.empty((len(points), *found.shape))
        for x, out in zip(points, coefficients, strict=True):
            entry(x)
            out[self._order] = found
        return coefficients

    def decorrelate(self, rng: np.random.Generator) -> None:
        """Recentre, rotate and scale the population coordinates so that they are nearly standard normal.

        After whitening, z says little about the population parameters. Their mode and curvature at a
        typical z, which cost a few hundred gradients, are therefore close to their posterior's.
        """
        z = rng.standard_normal(self.size - self.n_population)

        def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
            # Opposite draws cancel most of the noise that one z would put into the mode.
            (a, d_a), (b, d_b) = self(np.concatenate([x, z])), self(np.concatenate([x, -z]))
            value, gradient = -(a + b) / 2, -(d_a + d_b)[: len(x)] / 2
            return (value, gradient) if np.isfinite(value + gradient.sum()) else (1e300, np.zeros(len(x)))

        origin, (centre, scaling) = np.zeros(self.n_population), self.population[:2]
        for _ in range(2):
            centre += minimize(loss, origin, jac=True, method="L-BFGS-B", options={"maxiter": 30}).x @ scaling
            slope = loss(origin)[1]
            steps = DIFFERENCE * np.eye(len(origin))
            hessian = np.array([loss(step)[1] - slope for step in steps]) / DIFFERENCE
            curvature, axes = np.linalg.eigh((hessian + hessian.T) / 2)
            # No direction is stretched more than fivefold at once, in case it is flat only here.
            scaling[...] = (axes / np.sqrt(np.abs(curvature).clip(0.04))) @ axes.T @ scaling

    def variables(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        """Those of `Problem.coordinates`, from vectors of shape (..., their total size)."""
        parts = np.split(theta, self.population.starts[1:-1], axis=-1)
        pairs = zip(self._start.items(), parts, strict=True)
        return {name: part.reshape(*theta.shape[:-1], *start.shape) for (name, start), part in pairs}

    def parameters(self, x: np.ndarray, centre: np.ndarray | None = None) -> dict[str, np.ndarray]:
        """The standardised parameters, from the population's coordinates of shape (..., their number)."""
        population, q = self.population, self.problem.design.n_effects
        free = self.variables((population.centre if centre is None else centre) + x @ population.scaling)
        root = np.exp(free["root"][..., :q, None]) * np.eye(q)
        root[..., *np.tril_indices(q, -1)] = free["root"][..., q:]
        smoothing, log_ratio = np.exp(free["log_smoothing"]), free["log_hazard_ratio"] * population.in_hazard
        values, vectors = self.problem.penalty
        precision = smoothing[..., None] * values + population.baseline_information[:, None]
        shape = (free["baseline_raw"] / np.sqrt(precision)) @ vectors.T
        low, high = np.transpose(list(self.problem.design.spec.chances.values()))
        share = np.zeros((*smoothing.shape[:-1], len(low)))
        share[..., low < high] = expit(free["logit_chances"])
        return {
            "beta": free["beta"],
            "sigma": np.exp(-free["log_precision"] / 2),
            "covariance": root @ root.mT,
            "baseline": shape + (population.log_rates - log_ratio @ population.typical)[..., None],
            "log_hazard_ratio": log_ratio,
            "smoothing": smoothing,
            "chances": low + (high - low) * share,
        }


def prepared(problem: Problem, rng: np.random.Generator, only: Sequence[str] | None = None) -> Target:
    with threadpool_limits(1):
        target = Target(problem, only)
        target.decorrelate(rng)
    return target
