"""The sum of a whitened PyMC model's own terms, taken from the kernel.

Compiling those terms and their gradient takes PyMC over a minute for each model. The kernel is compiled
once, has the same coordinates, and is held equal to the terms by tests. Each term stays in the model, for
whatever asks for it by name: a posterior predictive check, a log-likelihood, or a copy of the model.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile import Mode
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key
from pytensor.tensor import TensorVariable as Tensor

from icjm_utils.inference.kernel.layout import patient_order
from icjm_utils.inference.kernel.target import Target
from icjm_utils.inference.problem import Problem

QUICK_TO_COMPILE = Mode("py", "minimum_compile")  # for a graph that is evaluated only a few times


class KernelDensity(Op):
    """From the sampler's coordinates, flattened in the order of `Problem.coordinates` and then z."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def __getstate__(self) -> dict[str, Any]:
        return {"problem": self.problem}  # a target holds addresses, which mean nothing in another process

    @cached_property
    def _target(self) -> tuple[Target, np.ndarray, np.ndarray]:
        """With the place in PyMC's vector of each of the kernel's coordinates, and its scale."""
        target, design = Target(self.problem), self.problem.design
        of_z = np.arange(target.n_population, target.size).reshape(-1, design.n_effects)
        places = np.r_[: target.n_population, of_z[patient_order(self.problem)].T.ravel()]
        scale = np.ones(target.size)
        target.variables(scale[: target.n_population])["log_smoothing"][:] = 1 / 2
        return target, places, scale

    def evaluate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        target, places, scale = self._target
        value, slope = target(x[places] * scale)
        gradient = np.empty(len(x))
        gradient[places] = slope * scale
        return np.asarray(value), gradient

    def make_node(self, x: Any) -> Apply:
        return Apply(self, [x], [pt.dscalar(), x.type()])

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        output_storage[0][0], output_storage[1][0] = self.evaluate(inputs[0])

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        return [cotangents[0] * outputs[1]]


@register_funcify_and_cache_key(KernelDensity)
def _in_numba(op: KernelDensity, *_: Any, **__: Any) -> tuple[Any, None]:
    evaluate = op.evaluate

    @numba.njit
    def call(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with numba.objmode(value=numba.types.Array(numba.float64, 0, "C"), gradient="float64[::1]"):
            value, gradient = evaluate(x)
        return value, gradient

    return call, None


def terms_of(model: pm.Model) -> dict[str, Any]:
    """The density's random variables and potentials, by name."""
    return {term.name: term for term in (*model.basic_RVs, *model.potentials)}


@dataclass
class _Shortcut:
    terms: dict[str, Any]
    transforms: dict[Any, Any]
    density: Tensor


class KernelModel(pm.Model):
    """A PyMC model in which one expression can stand for the sum of the terms that it has so far."""

    shortcut: _Shortcut | None = None

    def sum_terms_by(self, density: Tensor) -> None:
        """`density` is in the value variables, and right but for a constant, which is found here."""
        gap = self.compile_fn(self.logp() - density, inputs=self.value_vars, mode=QUICK_TO_COMPILE)
        constant = gap({value.name: np.zeros(value.type.shape) for value in self.value_vars})
        self.shortcut = _Shortcut(terms_of(self), dict(self.rvs_to_transforms), density + constant)

    def logp(self, vars: Any = None, jacobian: bool = True, sum: bool = True) -> Any:
        shortcut, terms = self.shortcut, terms_of(self)
        if (
            shortcut is None
            or not (vars is None and jacobian and sum)
            or any(terms.get(name) is not term for name, term in shortcut.terms.items())
            or any(self.rvs_to_transforms[rv] is not own for rv, own in shortcut.transforms.items())
        ):
            return super().logp(vars, jacobian, sum)
        added = [term for name, term in terms.items() if name not in shortcut.terms]
        return shortcut.density + (super().logp(added) if added else 0)
