"""A number for each patient of a block, as one value that Numba compiles to vector instructions.

`array[j, ALL]` reads or writes the last axis of an array as such a value, and arithmetic acts lane by lane.
A scalar takes the vector's precision, and two vectors the higher of theirs.
"""

import operator
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import lower_constant
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, models, overload, register_model, typeof_impl

from icjm_utils.compiling import inlined, intrinsic

LANES = 32
_INTEGERS = ir.VectorType(ir.IntType(32), LANES)


class Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


class _All(types.Dummy):
    """The type of the index `ALL`, which is also its only value."""


ALL: Any = _All("all lanes")
SINGLE, DOUBLE = Vector(types.float32), Vector(types.float64)

register_model(_All)(models.OpaqueModel)
typeof_impl.register(_All)(lambda value, _: value)
lower_constant(_All)(lambda context, *_: context.get_dummy_value())


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), LANES))


def _as(context: Any, builder: Any, value: Any, given: Any, wanted: Vector) -> Any:
    vector = context.get_value_type(wanted)
    if given == wanted:
        return value
    if isinstance(given, Vector):
        return builder.fpext(value, vector) if wanted == DOUBLE else builder.fptrunc(value, vector)
    scalar = context.cast(builder, value, given, wanted.dtype)
    first = builder.insert_element(vector(None), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INTEGERS(None))


def _arguments(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    pairs = zip(values, signature.args, strict=True)
    return [_as(context, builder, value, kind, signature.return_type) for value, kind in pairs]


def _lane_by_lane(function: Any, emit: Any, *signatures: tuple[Any, ...]) -> Any:
    """Compile `function` to what `emit` builds of its arguments, once they are vectors of one precision."""

    class Typing(AbstractTemplate):
        key = function

        def generic(self, kinds: Any, _: Any) -> Any:
            result = DOUBLE if DOUBLE in kinds else SINGLE if SINGLE in kinds else None
            return result and result(*kinds)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *_arguments(context, builder, signature, values))

    infer_global(function, types.Function(Typing))
    for kinds in signatures:
        lower_builtin(function, *kinds)(generate)
    return function


def _instruction(emit: Any) -> Any:
    """Compiled code calls such a function without its `builder`."""
    return _lane_by_lane(emit, emit, (types.VarArg(types.Any),))


_lane_by_lane(operator.neg, partial(ir.IRBuilder.fneg, flags=["contract"]), (Vector,))
for _name, _opcode in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _emit = partial(getattr(ir.IRBuilder, _opcode), flags=["contract"])
    for _operator in (getattr(operator, _name), getattr(operator, f"i{_name}")):
        _lane_by_lane(_operator, _emit, (Vector, Vector), (Vector, types.Number), (types.Number, Vector))


def _index_type(array: Any, index: Any) -> bool:
    return isinstance(array, types.Array) and isinstance(index, types.Tuple) and ALL in index.types[-1:]


def _pointer(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind, index = signature.args[:2]
    places = zip(cgutils.unpack_tuple(builder, values[1])[:-1], index.types, strict=False)
    indices = [context.cast(builder, *place, types.intp) for place in places]
    indices.append(context.get_constant(types.intp, 0))
    array = context.make_array(kind)(context, builder, values[0])
    first = cgutils.get_item_pointer(context, builder, kind, array, indices)
    return builder.bitcast(first, context.get_value_type(Vector(kind.dtype)).as_pointer())


@intrinsic
def _load(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, values), align=4)

    return Vector(array.dtype)(array, index), generate


@intrinsic
def _store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = _as(context, builder, values[2], value, Vector(array.dtype))
        builder.store(vector, _pointer(context, builder, signature, values), align=4)
        return context.get_dummy_value()

    return types.none(array, index, value), generate


@overload(operator.getitem, jit_options={"forceinline": True})
def _getitem(array, index):  # type: ignore[no-untyped-def]
    return (lambda array, index: _load(array, index)) if _index_type(array, index) else None


@overload(operator.setitem, jit_options={"forceinline": True})
def _setitem(array, index, value):  # type: ignore[no-untyped-def]
    return (lambda array, index, value: _store(array, index, value)) if _index_type(array, index) else None


def _converter(wanted: Vector) -> Any:
    def typing(_: Any, value: Any) -> Any:
        return wanted(value), lambda *call: _arguments(*call)[0]

    return intrinsic(typing)


single, double = _converter(SINGLE), _converter(DOUBLE)


@_instruction
def if_positive(builder: Any, test: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", test, test.type(None)), then, otherwise)


@_instruction
def clip(builder: Any, value: Any, least: Any, most: Any) -> Any:
    """A NaN stays one."""
    value = builder.select(builder.fcmp_ordered(">", least, value), least, value)
    return builder.select(builder.fcmp_ordered("<", most, value), most, value)


@_instruction
def sqrt(builder: Any, value: Any) -> Any:
    kind, name = value.type, f"llvm.sqrt.v{LANES}{value.type.element.intrinsic_name}"
    function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind]), name)
    return builder.call(function, [value])


@_instruction
def _from_bits(builder: Any, number: Any) -> Any:
    """The single-precision numbers whose bits, read as integers, are these."""
    return builder.bitcast(builder.fptosi(number, _INTEGERS), number.type)


@_instruction
def _to_bits(builder: Any, number: Any) -> Any:
    return builder.sitofp(builder.bitcast(number, _INTEGERS), number.type)


_ONE_IN_EXPONENT = 2.0**23  # of a single-precision number's bits, whose exponent counts from 127
_ROUNDER = 1.5 * 2.0**23  # adding this leaves no bits for a fraction
_LOG_2 = float(np.log(2))


@inlined
def exp(x: Any) -> Any:
    """As a power of two times a short series, to single precision. It stays within exp(-80) and exp(80)."""
    x = clip(single(x), -80, 80)
    power = (x * (1 / _LOG_2) + _ROUNDER) - _ROUNDER
    x = x - power * _LOG_2
    series = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720))))))
    return series * _from_bits((power + 127) * _ONE_IN_EXPONENT)


@inlined
def log(x: Any) -> Any:
    """Of positive numbers, to single precision."""
    power = ((_to_bits(single(x)) * (1 / _ONE_IN_EXPONENT) - 127) + _ROUNDER) - _ROUNDER
    near_one = x * _from_bits((127 - power) * _ONE_IN_EXPONENT)
    ratio = (near_one - 1) / (near_one + 1)
    square = ratio * ratio
    series = 2 + square * (2 / 3 + square * (2 / 5 + square * (2 / 7 + square * (2 / 9))))
    return power * _LOG_2 + ratio * series


@inlined
def chance(integral: Any) -> Any:
    """1 - exp(-H), without the loss of digits for small H."""
    later_terms = 1 / 2 - integral * (1 / 6 - integral * (1 / 24 - integral * (1 / 120)))
    series = integral * (1 - integral * later_terms)
    return if_positive(integral - 0.125, 1 - exp(-integral), series)
