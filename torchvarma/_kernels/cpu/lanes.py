"""A Numba type for `WIDTH` numbers that move through the vector units together.

Numba vectorises plain loops too, but checks for aliasing and for a remainder on every entry. In a
recurrence the loop over lanes is short and is entered at every step, so those checks cost more
than the arithmetic. A `Lanes` value lives in registers, and takes +, -, * and / like a number.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 16

_INDEX = ir.IntType(32)


class Lanes(types.Type):
    def __init__(self, dtype: types.Float) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, WIDTH))


def _repeat(builder: Any, number: Any) -> Any:
    empty = ir.Constant(ir.VectorType(number.type, WIDTH), ir.Undefined)
    first = builder.insert_element(empty, number, _INDEX(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INDEX, WIDTH), None))


def _as_vector(context: Any, builder: Any, value: Any, kind: Any, lanes: Lanes) -> Any:
    if isinstance(kind, Lanes):
        return value
    return _repeat(builder, context.cast(builder, value, kind, lanes.dtype))


def _define_operator(function: Callable[..., Any], instruction: str) -> None:
    @type_callable(function)
    def result_type(context: Any) -> Any:
        def typer(left: Any, right: Any) -> Lanes | None:
            return next((each for each in (left, right) if isinstance(each, Lanes)), None)

        return typer

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right = (
            _as_vector(context, builder, value, kind, signature.return_type)
            for value, kind in zip(arguments, signature.args, strict=True)
        )
        return getattr(builder, instruction)(left, right, flags=("contract",))

    for operands in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
        lower_builtin(function, *operands)(generate)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


def _address(context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> Any:
    """Of the number at this offset in a contiguous array."""
    return builder.gep(context.make_array(kind)(context, builder, array).data, [offset])


def _as_lanes_pointer(context: Any, builder: Any, kind: Any, address: Any) -> Any:
    return builder.bitcast(address, context.get_value_type(Lanes(kind.dtype)).as_pointer())


@intrinsic
def load(typing_context: Any, array: Any, row: Any) -> Any:
    """A row of a contiguous (rows, WIDTH) array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        offset = builder.mul(arguments[1], arguments[1].type(WIDTH))
        address = _address(context, builder, array, arguments[0], offset)
        return builder.load(_as_lanes_pointer(context, builder, array, address), align=4)

    return Lanes(array.dtype)(array, types.intp), generate


@intrinsic
def store(typing_context: Any, array: Any, row: Any, value: Any) -> Any:
    """Write a row of a contiguous (rows, WIDTH) array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        offset = builder.mul(arguments[1], arguments[1].type(WIDTH))
        address = _address(context, builder, array, arguments[0], offset)
        builder.store(arguments[2], _as_lanes_pointer(context, builder, array, address), align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, value), generate


_DOUBLES = Lanes(types.float64)


def _doubles_at(context: Any, builder: Any, address: Any, offset: Any) -> Any:
    first = builder.gep(builder.inttoptr(address, ir.DoubleType().as_pointer()), [offset])
    return builder.bitcast(first, context.get_value_type(_DOUBLES).as_pointer())


@intrinsic
def load_at(typing_context: Any, address: Any, offset: Any) -> Any:
    """The float64 numbers that begin `offset` numbers past an address."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_doubles_at(context, builder, *arguments), align=8)

    return _DOUBLES(types.int64, types.int64), generate


@intrinsic
def store_at(typing_context: Any, address: Any, offset: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _doubles_at(context, builder, *arguments[:2]), align=8)
        return context.get_dummy_value()

    return types.none(types.int64, types.int64, _DOUBLES), generate


@intrinsic
def gathered(typing_context: Any, addresses: Any, offset: Any) -> Any:
    """Lane k is the float64 that lies `offset` numbers past the k-th of a list of addresses."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        number = ir.DoubleType().as_pointer()
        listed = builder.inttoptr(arguments[0], number.as_pointer())
        vector = ir.Constant(context.get_value_type(_DOUBLES), ir.Undefined)
        for lane in map(_INDEX, range(WIDTH)):
            first = builder.load(builder.gep(listed, [lane]))
            entry = builder.load(builder.gep(first, [arguments[1]]))
            vector = builder.insert_element(vector, entry, lane)
        return vector

    return _DOUBLES(types.int64, types.int64), generate


def _masked(builder: Any, operation: str, pointer: Any, count: Any, value: Any) -> Any:
    """LLVM's masked load or store of the first `count` lanes."""
    lane = ir.Constant(ir.VectorType(_INDEX, WIDTH), list(range(WIDTH)))
    mask = builder.icmp_signed("<", lane, _repeat(builder, builder.trunc(count, _INDEX)))
    name = f"llvm.masked.{operation}.v{WIDTH}{value.type.element.intrinsic_name}.p0"
    loading = operation == "load"
    arguments = [pointer, _INDEX(4), mask, value] if loading else [value, pointer, _INDEX(4), mask]
    kind = ir.FunctionType(value.type if loading else ir.VoidType(), [x.type for x in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


@intrinsic
def read(typing_context: Any, array: Any, offset: Any, count: Any) -> Any:
    """`count` numbers of a flat array from this offset on, and zeros in any lanes left."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, array, *arguments[:2])
        pointer = _as_lanes_pointer(context, builder, array, address)
        zeros = ir.Constant(context.get_value_type(signature.return_type), None)
        return _masked(builder, "load", pointer, arguments[2], zeros)

    return Lanes(array.dtype)(array, types.intp, types.intp), generate


@intrinsic
def write(typing_context: Any, array: Any, offset: Any, count: Any, value: Any) -> Any:
    """Put the first `count` lanes into a flat array, from this offset on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, array, *arguments[:2])
        pointer = _as_lanes_pointer(context, builder, array, address)
        whole = builder.icmp_signed(">=", arguments[2], arguments[2].type(WIDTH))
        with builder.if_else(whole, likely=True) as (plainly, otherwise):
            with plainly:  # a masked store is several times slower
                builder.store(arguments[3], pointer, align=4)
            with otherwise:
                _masked(builder, "store", pointer, arguments[2], arguments[3])
        return context.get_dummy_value()

    return types.none(array, types.intp, types.intp, value), generate


@intrinsic
def prefetch(typing_context: Any, array: Any, offset: Any) -> Any:
    """Start fetching a number's cache line. An address past the array's end is harmless."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, array, *arguments)
        address = builder.bitcast(address, cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INDEX, _INDEX, _INDEX])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INDEX(0), _INDEX(2), _INDEX(1)])  # read, to L2, data
        return context.get_dummy_value()

    return types.none(array, types.intp), generate


@intrinsic
def filled(typing_context: Any, like: Any, number: Any) -> Any:
    """The number in every lane, in the dtype of an array or of other lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _as_vector(context, builder, arguments[1], number, signature.return_type)

    return Lanes(like.dtype)(like, number), generate


@intrinsic
def converted(typing_context: Any, value: Any, like: Any) -> Any:
    """The lanes in the dtype of the number `like`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        convert = builder.fpext if like.bitwidth > value.dtype.bitwidth else builder.fptrunc
        return convert(arguments[0], context.get_value_type(signature.return_type))

    return Lanes(like)(value, like), generate


def _constant(like: Any, number: float) -> Any:
    return ir.Constant(like.type, [like.type.element(number)] * WIDTH)


@intrinsic
def square_root(typing_context: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (x,) = arguments
        name = f"llvm.sqrt.v{WIDTH}{x.type.element.intrinsic_name}"
        kind = ir.FunctionType(x.type, [x.type])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [x])

    return value(value), generate


@intrinsic
def flushed(typing_context: Any, value: Any) -> Any:
    """Zero where a value has decayed so far that it would soon be denormal, and slow."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (x,) = arguments
        tiny = 1e-25 if value.dtype.bitwidth == 32 else 1e-200
        below = builder.fcmp_ordered("<", x, _constant(x, tiny))
        above = builder.fcmp_ordered(">", x, _constant(x, -tiny))
        return builder.select(builder.and_(below, above), _constant(x, 0), x)

    return value(value), generate


@intrinsic
def bounded_exp(typing_context: Any, value: Any, bound: Any) -> Any:
    """exp(x) to rounding, with x clamped to a bound under 80. NaN stays NaN.

    With x = n log 2 + r for the nearest integer n, exp(r) is a short Taylor series, and 2^n is
    written straight into a number's exponent bits.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        x = arguments[0]
        upper = _as_vector(context, builder, arguments[1], bound, value)
        lower = builder.fneg(upper)
        x = builder.select(builder.fcmp_ordered(">", x, upper), upper, x)
        x = builder.select(builder.fcmp_ordered("<", x, lower), lower, x)

        def multiply_add(a: Any, b: Any, c: Any) -> Any:
            return builder.fadd(builder.fmul(a, b, flags=("contract",)), c, flags=("contract",))

        mantissa, bias, degree = (23, 127, 6) if value.dtype.bitwidth == 32 else (52, 1023, 12)
        # Adding 1.5 * 2^mantissa rounds to an integer, and leaves that in the lowest bits.
        rounder = _constant(x, 1.5 * 2.0**mantissa + bias)
        shifted = multiply_add(x, _constant(x, 1 / math.log(2)), rounder)
        n = builder.fsub(shifted, rounder)
        exact_part = 0.693359375  # of log 2: its products with n need no rounding
        r = multiply_add(n, _constant(x, -exact_part), x)
        r = multiply_add(n, _constant(x, 2.1219444005469058e-4), r)
        series = _constant(x, 1 / math.factorial(degree))
        for power in reversed(range(degree)):
            series = multiply_add(series, r, _constant(x, 1 / math.factorial(power)))
        bits = builder.bitcast(shifted, ir.VectorType(ir.IntType(value.dtype.bitwidth), WIDTH))
        scale = builder.bitcast(builder.shl(bits, _constant(bits, mantissa)), x.type)
        return builder.fmul(series, scale)

    return value(value, bound), generate
