"""The kernel's change of variables as one node of a PyMC graph.

Written out in PyTensor it takes a minute to compile, and longer the more effects there are. Here it is
compiled once for all models, and the graph only calls it.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any

import llvmlite.binding
import numba
import numpy as np
import pytensor.tensor as pt
from numba import types
from pytensor.gradient import DisconnectedType, disconnected_type
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key

from icjm_utils.compiling import callback, compiled, inlined
from icjm_utils.inference.kernel.lanes import ALL, LANES
from icjm_utils.inference.kernel.layout import Patients
from icjm_utils.inference.kernel.whitening import new_work, pull_back, summed, whiten, write

_DOUBLES = types.CPointer(types.double)
_SIGNATURE = types.void(*[types.intp] * 3, types.CPointer(types.int64), *[_DOUBLES] * 6, types.intp)
_SYMBOL = "icjm_whiten"
_external: Any = types.ExternalFunction(_SYMBOL, _SIGNATURE)


@inlined
def _read(rows: np.ndarray, block: int, lanes: np.ndarray) -> None:
    for j in range(len(lanes)):
        for i in range(LANES):
            lanes[j, i] = rows[block * LANES + i, j] if block * LANES + i < len(rows) else 0


def _all_patients(
    n: int,
    q: int,
    size: int,
    random: Any,
    precision: Any,
    shift: Any,
    shared: Any,
    given: Any,
    found: Any,
    totals: Any,
    backward: int,
) -> None:
    """`shared` is W over the trust, and `given` has each patient's mean, z and gradient in c side by side.

    Forward, `found` gets c and `totals` the log density. Backward, with the log density's weight in
    `totals`, they get the gradients in `given` and in `shared`.
    """
    blocks = (n + LANES - 1) // LANES
    patients = Patients(
        numba.carray(random, (q,)),
        numba.carray(precision, (blocks, q, size, LANES)),
        numba.carray(shift, (blocks, q, LANES)),
    )
    w, out = numba.carray(shared, (q + 1, q)), numba.carray(totals, (q + 1, q))
    rows, results = numba.carray(given, (n, 2 * size + q)), numba.carray(found, (n, size + q * backward))
    work, total, weight = new_work(q, size), np.zeros((1, LANES)), out[0, 0]
    for block in range(blocks):
        _read(rows[:, :size], block, work.mean)
        _read(rows[:, size : size + q], block, work.z)
        total[0, ALL] += whiten(patients, block, w, w[q], work)
        if backward:
            _read(rows[:, size + q :], block, work.d_c)
            pull_back(patients, block, w, w[q], weight, work)
            write(work.d_z, block, results[:, size:])
        write(work.d_mean if backward else work.c, block, results[:, :size])
    for j in range(q):
        out[q, j] = summed(work.d_trust, j)
        for k in range(q):
            out[j, k] = (
                (summed(work.d_w[j], k) + summed(work.d_w[k], j)) / 2 if backward else summed(total, 0)
            )


def _whiten(
    random: Any, precision: Any, shift: Any, w: Any, trust: Any, mean: Any, z: Any, d_c: Any, weight: Any
) -> tuple[Any, ...]:
    (n, size), q, backward = mean.shape, len(random), int(len(d_c) > 0)
    shared, totals = np.empty((q + 1, q)), np.empty((q + 1, q))
    given, found = np.empty((n, 2 * size + q)), np.empty((n, size + q * backward))
    totals[0, 0] = weight.item()
    for j in range(q):
        shared[q, j] = trust[j]
        for k in range(q):
            shared[j, k] = w[j, k]
    for i in range(n):
        for k in range(size):
            given[i, k], given[i, size + q + k] = mean[i, k], d_c[i, k] if backward else 0.0
        for j in range(q):
            given[i, size + j] = z[i, j]
    _external(
        n,
        q,
        size,
        random.ctypes,
        precision.ctypes,
        shift.ctypes,
        shared.ctypes,
        given.ctypes,
        found.ctypes,
        totals.ctypes,
        backward,
    )
    return found[:, :size], np.asarray(totals[0, 0]), totals[:q], totals[q], found[:, :size], found[:, -q:]


@cache
def _compiled() -> tuple[Any, Any]:
    """The C function must outlive every graph that calls it."""
    function = callback(_SIGNATURE, _all_patients)
    llvmlite.binding.add_symbol(_SYMBOL, function.address)
    return function, compiled(_whiten)


class Whiten(Op):
    """From the packed patients, W, the trust, the means and z, to c and a log density (`kernel.whitening`).

    Given also their gradients, as its last two inputs, it gives those of W, the trust, the means and z.
    """

    __props__ = ()

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor(value) for value in inputs]
        w, trust, mean, z = (tensor.type() for tensor in tensors[3:7])
        return Apply(self, tensors, [mean.type(), pt.dscalar(), w, trust, mean, z])

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        for cell, value in zip(output_storage, _compiled()[1](*map(np.array, inputs)), strict=True):
            cell[0] = value

    def infer_shape(self, *arguments: Any) -> list[Any]:
        shapes = arguments[-1]
        return [shapes[5], (), *shapes[3:7]]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[3 <= given < 7 and made < 2 for made in range(6)] for given in range(9)]

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        d_c, weight = (
            pt.zeros_like(output) if isinstance(given.type, DisconnectedType) else given
            for output, given in zip(outputs[:2], cotangents, strict=False)
        )
        slopes = self.make_node(*inputs[:7], d_c, weight).outputs[2:]
        return [*(disconnected_type() for _ in range(3)), *slopes, disconnected_type(), disconnected_type()]


@register_funcify_and_cache_key(Whiten)
def _in_numba(*_: Any, **__: Any) -> tuple[Any, str]:
    wrapper = _compiled()[1]
    return wrapper, wrapper.py_func.__qualname__
