"""The sum of a whitened PyMC model's own terms, and the values that it records, taken from the kernel.

Compiling those takes PyMC over a minute for each model. The kernel is compiled once, has the same
coordinates, and is checked against the terms when a model is built. Each term stays in the model, for
whatever asks for it by name: a posterior predictive check, a log-likelihood, or a copy of the model.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pytensor.compile import Mode
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch import basic as to_numba
from pytensor.tensor import TensorVariable as Tensor

from icjm_utils.errors import ignoring_library
from icjm_utils.inference.kernel.layout import patient_order
from icjm_utils.inference.kernel.target import Target
from icjm_utils.inference.posterior import DIMENSIONS
from icjm_utils.inference.problem import Problem

QUICK_TO_COMPILE = Mode("py", "minimum_compile")  # for a graph that is evaluated only a few times
# The order of `Problem.coordinates`, by the names of the model's variables.
IN_KERNEL_ORDER = ("beta", "residual_precision", "root", "log_hazard_ratio")
AFTER_THE_CHANCES = ("smoothing", "baseline_raw", "z")
CHECKED_POINTS = 3
SAME_DENSITY = 1e-3  # for one patient; the rounding of single precision grows with the root of their number


class _KernelOp(Op):
    """Its input is the sampler's coordinates as one vector, in the order of `Problem.coordinates`, then z."""

    def __init__(self, problem: Problem, recorded: Sequence[Tensor] = ()) -> None:
        self.problem, self.types = problem, {variable.name: variable.type for variable in recorded}

    def __getstate__(self) -> dict[str, Any]:
        """A target holds addresses, which mean nothing in another process."""
        return {"problem": self.problem, "types": self.types}

    @cached_property
    def target(self) -> tuple[Target, np.ndarray, np.ndarray]:
        """With the place in the input of each of the kernel's coordinates, and its scale."""
        target, design = Target(self.problem), self.problem.design
        of_z = np.arange(target.n_population, target.size).reshape(-1, design.n_effects)
        places = np.r_[: target.n_population, of_z[patient_order(self.problem)].T.ravel()]
        scale = np.ones(target.size)
        target.variables(scale[: target.n_population])["log_smoothing"][:] = 1 / 2
        return target, places, scale


class KernelDensity(_KernelOp):
    """The log density but for a constant, and its gradient."""

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, inputs, [pt.dscalar(), inputs[0].type()])

    @cached_property
    def evaluate(self) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
        """Python can call it, and Numba can compile it, so that chains need not share Python's lock."""
        target, places, scale = self.target
        call, inputs, back = target.entry.call, target.entry.header.ctypes.data, np.argsort(places)

        def evaluate(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            point = x[places] * scale
            slope = np.empty(len(x))
            value = np.empty(())
            call(len(x), point.ctypes.data, slope.ctypes.data, value.ctypes.data, inputs)
            return value, (slope * scale)[back]

        return evaluate

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        output_storage[0][0], output_storage[1][0] = self.evaluate(inputs[0])

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        if not isinstance(cotangents[1].type, DisconnectedType):
            raise NotImplementedError("The kernel has no second derivatives. Take them of model.copy().")
        return [cotangents[0] * outputs[1]]


class KernelValues(_KernelOp):
    """The `recorded` variables, which are parameters or the patients' coefficients in the user's units."""

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, inputs, [own_type(name) for name, own_type in self.types.items()])

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        (target, places, scale), units = self.target, self.problem.units
        point = inputs[0][places] * scale
        values = units.restore(target.parameters(point[: target.n_population]))
        values["coefficients"] = units.restore_coefficients(target.coefficients(point[None])[0])
        for name, output in zip(self.types, output_storage, strict=True):
            output[0] = np.ascontiguousarray(values[str(name)])


@to_numba.register_funcify_and_cache_key(KernelDensity)
def _density_in_numba(op: KernelDensity, node: Apply, **_: Any) -> tuple[Any, None]:
    return to_numba.numba_njit(op.evaluate), None  # with no key, as a cache must not keep an address


@to_numba.register_funcify_and_cache_key(KernelValues)
def _values_in_numba(op: KernelValues, node: Apply, **_: Any) -> tuple[Any, None]:
    with ignoring_library("pytensor"):  # which warns of each call back to Python
        return to_numba.generate_fallback_impl(op, node), None


def terms_of(model: pm.Model) -> dict[str, Any]:
    """The density's random variables and potentials, by name."""
    return {term.name: term for term in (*model.basic_RVs, *model.potentials)}


@dataclass
class _Shortcut:
    unchanged: tuple[dict[Any, Any], ...]  # the terms, their transforms and their values, for which it holds
    density: Tensor
    values: dict[str, Any]


class KernelModel(pm.Model):
    """A PyMC model in which the kernel can stand for the terms that it has so far, if they are unchanged."""

    shortcut: _Shortcut | None = None

    def _points_near_the_start(self) -> Iterator[dict[str, np.ndarray]]:
        """Our variables start near the data. One with a user's prior may start anywhere."""
        start, rng = {}, np.random.default_rng(0)
        for variable in self.free_RVs:
            transform, point = self.rvs_to_transforms[variable], support_point(variable)
            point = transform.forward(point, *variable.owner.inputs) if transform else point
            start[self.rvs_to_values[variable].name] = point.eval(mode=QUICK_TO_COMPILE)
        for _ in range(CHECKED_POINTS):
            yield {name: value + rng.uniform(-0.5, 0.5, value.shape) for name, value in start.items()}

    def use_kernel(self, problem: Problem, variables: dict[str, Tensor], replaced: dict[str, Any]) -> None:
        """`variables` are those that can have a user's prior, by the name that `priors` gives them.

        The kernel has the usual priors. So for each one that is `replaced`, given with its coordinates, the
        density gains the user's prior and loses the usual one.
        """
        x, correction = [], pt.zeros(())
        for name in [*IN_KERNEL_ORDER, *problem.design.spec.estimated_chances, *AFTER_THE_CHANCES]:
            if (variable := variables.get(name, self.named_vars.get(name))) not in self.free_RVs:
                continue
            coordinates = self.rvs_to_values[variable]
            if name in replaced:
                (usual, rescaled), [value] = replaced[name], self.replace_rvs_by_values([variable])
                coordinates = rescaled.forward(value)
                correction += self.logp([variable])
                correction -= pt.sum(pm.logp(usual, value) + rescaled.log_jac_det(coordinates))
            x.append(coordinates.ravel())
        density = KernelDensity(problem).make_node(point := pt.concatenate(x)).outputs[0] + correction
        gap = self.compile_fn(self.logp() - density, inputs=self.value_vars, mode=QUICK_TO_COMPILE)
        with np.errstate(all="ignore"):
            gaps = np.array([gap(start) for start in self._points_near_the_start()])
            agree = np.ptp(gaps) <= SAME_DENSITY * np.sqrt(len(problem.ids))
        # Such priors may start where single precision overflows, and PyMC's own terms then serve.
        if replaced and not agree:
            return
        if not agree:
            raise RuntimeError(
                f"The compiled kernel's log density differs from the PyMC model's by {np.ptp(gaps):.3g}. "
                "Do not trust a fit of this model, and report the fault."
            )
        names = [name for name in (*DIMENSIONS, "coefficients") if name in self.named_vars.keys() - replaced]
        values = KernelValues(problem, [self[name] for name in names]).make_node(point).outputs
        unchanged = terms_of(self), dict(self.rvs_to_transforms), dict(self.rvs_to_values)
        self.shortcut = _Shortcut(unchanged, density + gaps.mean(), dict(zip(names, values, strict=True)))

    def _valid_shortcut(self) -> _Shortcut | None:
        if (shortcut := self.shortcut) is None:
            return None
        current = terms_of(self), self.rvs_to_transforms, self.rvs_to_values
        pairs = zip(shortcut.unchanged, current, strict=True)
        same = all(now.get(name) is own for then, now in pairs for name, own in then.items())  # type: ignore[attr-defined]
        return shortcut if same else None

    def d2logp(self, *arguments: Any, **options: Any) -> Any:
        """From the terms, as the kernel has no second derivatives."""
        shortcut, self.shortcut = self.shortcut, None
        try:
            return super().d2logp(*arguments, **options)
        finally:
            self.shortcut = shortcut

    def logp(self, vars: Any = None, jacobian: bool = True, sum: bool = True) -> Any:
        shortcut = self._valid_shortcut()
        if shortcut is None or not (vars is None and jacobian and sum):
            return super().logp(vars, jacobian, sum)
        added = [term for name, term in terms_of(self).items() if name not in shortcut.unchanged[0]]
        return shortcut.density + (super().logp(added) if added else 0)

    @property
    def unobserved_value_vars(self) -> list[Any]:
        values = shortcut.values if (shortcut := self._valid_shortcut()) else {}
        return [values.get(variable.name, variable) for variable in super().unobserved_value_vars]
