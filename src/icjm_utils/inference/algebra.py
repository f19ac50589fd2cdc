"""The graph's small linear algebra, as plain loops.

The time to compile a PyMC model grows with its nodes, and each matrix product of PyTensor's brings several,
with BLAS's wrappers. These two operations halve it.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key
from pytensor.tensor import TensorVariable as Tensor

from icjm_utils.compiling import compiled


def data(array: np.ndarray) -> Tensor:
    """An array that the compiled model reads from memory. A constant would be compiled into the code."""
    array = np.array(array, order="C")
    return pytensor.shared(array, shape=array.shape)


class Loops(Op):
    """One compiled function, whose result has the shape of its input number `like`."""

    __props__: tuple[str, ...] = ()
    function: Any
    like: int

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor(value) for value in inputs]
        return Apply(self, tensors, [tensors[self.like].type()])

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        output_storage[0][0] = self.function(*map(np.array, inputs))

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return [arguments[-1][self.like]]


@register_funcify_and_cache_key(Loops)
def _in_numba(op: Loops, *_: Any, **__: Any) -> tuple[Any, str]:
    return op.function, op.function.py_func.__qualname__


@compiled
def _affine(x: np.ndarray, matrix: np.ndarray, shift: np.ndarray) -> np.ndarray:
    out = np.empty(shift.shape)
    flat = out.reshape(-1)
    for k, value in enumerate(shift.flat):
        flat[k] = value
    for j, value in enumerate(x.flat):
        for k in range(len(flat)):
            flat[k] += value * matrix[j, k]
    return out


class _Affine(Loops):
    function, like = staticmethod(_affine), 2

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True], [False], [False]]

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        x, matrix, _ = inputs
        slope = self(cotangents[0], matrix.data.T.copy(), np.zeros(x.type.shape))
        return [slope, pytensor.gradient.disconnected_type(), pytensor.gradient.disconnected_type()]


def affine(function: Callable[[np.ndarray], np.ndarray], x: Tensor) -> Any:
    """`function(x)`, for a NumPy function that is linear but for a constant."""
    shape = x.type.shape
    shift = function(np.zeros(shape))
    rows = [np.ravel(function(unit.reshape(shape)) - shift) for unit in np.eye(np.prod(shape))]
    return (
        _Affine()(x, np.array(rows), np.array(shift, order="C"))
        if rows and shift.size
        else pt.as_tensor(shift)
    )


@compiled
def _inverse_of_square(root: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """W, the inverse of root root'; or, given a function's `slope` in W, its slope in the root."""
    q = len(root)
    inverse, w, out = np.zeros((q, q)), np.zeros((q, q)), np.zeros((q, q))
    for j in range(q):
        for k in range(j + 1):
            entry = 1.0 * (j == k)
            for s in range(k, j):
                entry -= root[j, s] * inverse[s, k]
            inverse[j, k] = entry / root[j, j]
        for k in range(j + 1):
            for s in range(j + 1):
                w[k, s] += inverse[j, k] * inverse[j, s]
    for j in range(len(slope)):
        for s in range(q):
            entry = 0.0
            for t in range(q):
                entry -= w[j, t] * (slope[t, s] + slope[s, t])
            for k in range(s, j + 1):
                out[j, k] += entry * inverse[k, s]
    return out if len(slope) else w


class _InverseOfSquare(Loops):
    function, like = staticmethod(_inverse_of_square), 0

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True], [False]]

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        return [self(inputs[0], cotangents[0]), pytensor.gradient.disconnected_type()]


def precision_of(root: Tensor) -> Any:
    """The inverse of the covariance that has this Cholesky factor."""
    return _InverseOfSquare()(root, np.zeros((0, 0)))
