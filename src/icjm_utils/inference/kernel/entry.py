"""The density as a C function, which nutpie's threads call without Python's lock."""

import ctypes
import math
from collections.abc import Iterator
from copy import copy
from typing import Any, Self

import numba
import numpy as np
from numba import types
from numba.core.datamodel import default_manager

from icjm_utils.compiling import callback, intrinsic
from icjm_utils.inference.kernel.density import Inputs, log_density

_DOUBLES = types.CPointer(types.double)
_SIGNATURE = types.int64(types.uint64, _DOUBLES, _DOUBLES, _DOUBLES, types.voidptr)
_ARRAY_LAYOUT = [
    ("meminfo", "memory-managed *float64"),
    ("parent", "pyobject"),
    ("nitems", "int64"),
    ("itemsize", "int64"),
    ("data", "float64*"),
    ("shape", "UniTuple(int64 x 2)"),
    ("strides", "UniTuple(int64 x 2)"),
]
_compiled: dict[str, Any] = {}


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
    model = default_manager.lookup(types.Array(types.float64, 2, "C"))
    found = [(name, str(model.get_type(name))) for name in model._fields]
    if found != _ARRAY_LAYOUT:
        raise RuntimeError(
            f"Numba {numba.__version__} lays arrays out in a way that the kernel does not know. Install the "
            "Numba that icjm-utils asks for."
        )


@intrinsic
def _inputs_at(_: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(
            builder.bitcast(values[0], context.get_value_type(signature.return_type).as_pointer())
        )

    return _compiled["inputs"](address), generate


def _density(size: int, x: Any, gradient: Any, value: Any, inputs: Any) -> int:
    """In nutpie's convention, a positive result marks a point that the sampler should turn back from."""
    slopes = numba.carray(gradient, (size,))
    value[0] = check = log_density(numba.carray(x, (size,)), slopes, _inputs_at(inputs))
    for k in range(len(slopes)):
        check += slopes[k]
    return 0 if math.isfinite(check) else 3


class Entry:
    """`function(size, x, gradient, value, header)`, for as long as this object lives."""

    def __init__(self, inputs: Inputs) -> None:
        kind = numba.typeof(inputs)
        if "function" not in _compiled:
            _require_known_layout()
            _compiled["inputs"] = kind
            _compiled["function"] = callback(_SIGNATURE, _density)
        assert kind == _compiled["inputs"], "Every problem's arrays must have the same types."
        self.inputs, self.function = inputs, _compiled["function"]
        self.header = np.array(list(_words(inputs)), dtype=np.int64)
        self.call = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_uint64, *[ctypes.c_void_p] * 4)(
            self.function.address
        )

    def replacing(self, **parts: Any) -> Self:
        """With other arrays of the same types."""
        other = copy(self)
        other.inputs = self.inputs._replace(**parts)
        other.header = np.array(list(_words(other.inputs)), dtype=np.int64)
        return other

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        x, out = np.ascontiguousarray(x, dtype=float), np.empty(len(x) + 1)
        address = out.ctypes.data
        self.call(len(x), x.ctypes.data, address + out.itemsize, address, self.header.ctypes.data)
        return out[0], out[1:]
