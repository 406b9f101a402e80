"""A vector type for numba, a few registers wide.

LLVM's auto-vectorizer keeps an accumulator in memory when it is an array. A `Vector` is a value,
so it stays in registers, and a kernel reads like the scalar formula. LLVM lowers it to whatever
the processor has: AVX-512, AVX2, SSE or NEON.

All of it is emitted as LLVM instructions, since numba takes 50 ms to compile the smallest function.
Offsets count elements from the start of a C-contiguous array. Only `load_within` checks bounds.
"""

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from dnmf._kernels.cache import processor
from dnmf._kernels.workspace import CACHE_LINE

SQUARE = 8  # the side of the squares that `transpose_square` moves

_INDEX = ir.IntType(32)
_WIDE_SUM = """
define <16 x float> @twice(<16 x float> %x) {
    %sum = fadd <16 x float> %x, %x
    ret <16 x float> %sum
}
"""


def register_bytes(triple: str, name: str, features: str) -> int:
    """The width of the registers that LLVM uses on this processor, as seen in a compiled sum.

    The list of features cannot tell: a processor's name implies some, and they imply each other.
    """
    machine = binding.Target.from_triple(triple).create_target_machine(name, features, opt=0)
    code = machine.emit_assembly(binding.parse_assembly(_WIDE_SUM))
    return 64 if "zmm" in code else 32 if "ymm" in code else 16


# The processes of one fit may differ in this, so nothing whose layout follows it may be pickled.
REGISTER_BYTES = register_bytes(*processor())


class Vector(types.Type):
    def __init__(self, dtype: Any, registers: int) -> None:
        self.dtype, self.registers = dtype, registers
        self.lanes = REGISTER_BYTES * 8 // dtype.bitwidth  # of one register
        super().__init__(f"Vector({dtype}, {registers})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    """An array of registers: LLVM splits one long vector well only if its length is 2ⁿ."""

    def __init__(self, manager: Any, vector: Vector) -> None:
        register = ir.VectorType(manager.lookup(vector.dtype).get_value_type(), vector.lanes)
        super().__init__(manager, vector, ir.ArrayType(register, vector.registers))


def _map(builder: Any, function: Callable[..., Any], *vectors: Any) -> Any:
    registers = zip(*(cgutils.unpack_tuple(builder, vector) for vector in vectors), strict=True)
    return cgutils.pack_array(builder, [function(*each) for each in registers])


def _indices(values: Any) -> Any:
    values = list(values)
    return ir.Constant(ir.VectorType(_INDEX, len(values)), values)


def _broadcast(builder: Any, scalar: Any, lanes: int) -> Any:
    blank = ir.Constant(ir.VectorType(scalar.type, lanes), ir.Undefined)
    first = builder.insert_element(blank, scalar, _INDEX(0))
    return builder.shuffle_vector(first, blank, _indices([0] * lanes))


def _pointer(context: Any, builder: Any, kind: Any, array: Any, offset: Any, lanes: int) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    vector = ir.VectorType(context.get_value_type(kind.dtype), lanes)
    return builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())


def _pointers(context: Any, builder: Any, kind: Any, array: Any, offset: Any, like: Vector) -> Any:
    first = _pointer(context, builder, kind, array, offset, like.lanes)
    return [builder.gep(first, [_INDEX(i)]) for i in range(like.registers)]


def registers_for(lanes: int, itemsize: int) -> tuple[int, ...]:
    """An argument for `zeros`. Its length is a part of its type, so each width compiles alone."""
    return (0,) * (lanes * itemsize // REGISTER_BYTES)


@intrinsic(prefer_literal=True)
def zeros(typing: Any, array: Any, registers: Any) -> Any:
    """Zeros of the array's dtype, in a literal number of registers or in `registers_for`."""
    if not isinstance(registers, types.IntegerLiteral | types.UniTuple):
        return None
    is_tuple = isinstance(registers, types.UniTuple)
    vector = Vector(array.dtype, registers.count if is_tuple else registers.literal_value)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return ir.Constant(context.get_value_type(vector), None)

    return vector(array, registers), emit


@intrinsic
def width(typing: Any, vector: Any) -> Any:
    """The number of lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.get_constant(types.intp, vector.lanes * vector.registers)

    return types.intp(vector), emit


def _loaded(builder: Any, addresses: Any) -> Any:
    return cgutils.pack_array(builder, [builder.load(at, align=1) for at in addresses])


def _first_lanes(builder: Any, register: Any, addresses: Any, count: Any) -> Any:
    lanes, registers = register.count, []
    limit = _broadcast(builder, builder.trunc(count, _INDEX), lanes)
    name = f"llvm.masked.load.v{lanes}{register.element.intrinsic_name}.p0"
    for i, address in enumerate(addresses):
        mask = builder.icmp_signed("<", _indices(range(i * lanes, (i + 1) * lanes)), limit)
        operands = [address, _INDEX(1), mask, ir.Constant(register, None)]
        kind = ir.FunctionType(register, [operand.type for operand in operands])
        function = cgutils.get_or_insert_function(builder.module, kind, name)
        registers.append(builder.call(function, operands))
    return cgutils.pack_array(builder, registers)


@intrinsic
def load(typing: Any, like: Any, array: Any, offset: Any) -> Any:
    """Read a vector as wide as `like`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _loaded(builder, _pointers(context, builder, array, args[1], args[2], like))

    return like(like, array, types.intp), emit


@intrinsic
def load_within(typing: Any, like: Any, array: Any, offset: Any) -> Any:
    """Read a vector that may reach past the array's end. Those lanes are zero.

    The array may be of a lower precision than the vector.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        addresses = _pointers(context, builder, array, args[1], args[2], like)
        register = ir.VectorType(context.get_value_type(array.dtype), like.lanes)
        left = builder.sub(context.make_array(array)(context, builder, args[1]).nitems, args[2])
        fits = builder.icmp_signed(">=", left, left.type(like.lanes * like.registers))
        vector = cgutils.alloca_once(builder, ir.ArrayType(register, like.registers))
        with builder.if_else(fits, likely=True) as (whole, partly):
            with whole:
                builder.store(_loaded(builder, addresses), vector)
            with partly:
                builder.store(_first_lanes(builder, register, addresses, left), vector)
        # A cast to the same type emits nothing.
        return _map(builder, lambda x: builder.fpext(x, args[0].type.element), builder.load(vector))

    return like(like, array, types.intp), emit


@intrinsic
def store(typing: Any, vector: Any, array: Any, offset: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        addresses = _pointers(context, builder, array, args[1], args[2], vector)
        for register, address in zip(
            cgutils.unpack_tuple(builder, args[0]), addresses, strict=True
        ):
            builder.store(register, address, align=1)

    return types.void(vector, array, types.intp), emit


@intrinsic
def prefetch(typing: Any, like: Any, array: Any, offset: Any) -> Any:
    """Ask for the cache lines of a vector, which may lie outside the array."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        addresses = _pointers(context, builder, array, args[1], args[2], like)
        for address in addresses[:: CACHE_LINE // REGISTER_BYTES]:
            _fetch(builder, address)

    return types.void(like, array, types.intp), emit


@intrinsic
def prefetch_at(typing: Any, array: Any, offset: Any) -> Any:
    """Ask for the cache line of one entry of a flat array of any type, which may lie outside it."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        data = context.make_array(array)(context, builder, args[0]).data
        _fetch(builder, builder.gep(data, [args[1]]))

    return types.void(array, types.intp), emit


def _fetch(builder: Any, address: Any) -> None:
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INDEX, _INDEX, _INDEX])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    line = builder.bitcast(address, cgutils.voidptr_t)
    builder.call(function, [line, _INDEX(0), _INDEX(3), _INDEX(1)])


def _larger(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", left, right), left, right)


@intrinsic
def maximum(typing: Any, left: Any, right: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _map(builder, partial(_larger, builder), *args)

    return left(left, right), emit


@intrinsic
def positive(typing: Any, vector: Any) -> Any:
    """[t]₊ in each lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _map(builder, partial(_larger, builder), args[0], ir.Constant(args[0].type, None))

    return vector(vector), emit


@intrinsic
def lane_sum(typing: Any, vector: Any) -> Any:
    """The sum of all lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        total, lanes = reduce(builder.fadd, cgutils.unpack_tuple(builder, args[0])), vector.lanes
        while lanes > 1:
            lanes //= 2
            low, high = (
                builder.shuffle_vector(total, total, _indices(range(first, first + lanes)))
                for first in (0, lanes)
            )
            total = builder.fadd(low, high)
        return builder.extract_element(total, _INDEX(0))

    return vector.dtype(vector), emit


@intrinsic
def transpose_square(
    typing: Any, source: Any, start: Any, stride: Any, target: Any, to: Any, to_stride: Any
) -> Any:
    """Copy a SQUARE × SQUARE piece of `source` to `target`, transposed in registers."""
    half = SQUARE // 2

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def row(kind: Any, operands: Any, number: int) -> Any:
            array, first, step = operands
            offset = builder.add(first, builder.mul(step, step.type(number)))
            return _pointer(context, builder, kind, array, offset, SQUARE)

        rows = [builder.load(row(source, args[:3], i), align=1) for i in range(SQUARE)]
        zips = [
            _indices(start + lane // 2 + lane % 2 * SQUARE for lane in range(SQUARE))
            for start in (0, half)
        ]
        for _ in range(half.bit_length()):  # log₂ perfect shuffles make a transposition
            rows = [
                builder.shuffle_vector(rows[i], rows[i + half], order)
                for i in range(half)
                for order in zips
            ]
        for i in range(SQUARE):
            builder.store(rows[i], row(target, args[3:], i), align=1)

    index = types.intp
    return types.void(source, index, index, target, index, index), emit


def _define(operators: list[Callable[..., Any]], instruction: str) -> None:
    """Give vectors an arithmetic operator. A scalar on its left is broadcast."""

    def typer(left: Any, right: Any) -> Any:
        is_ours = isinstance(right, Vector) and (left == right or isinstance(left, types.Number))
        return right if is_ours else None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (left, right), (first, second) = signature.args, args
        if not isinstance(left, Vector):
            scalar = context.cast(builder, first, left, right.dtype)
            register = _broadcast(builder, scalar, right.lanes)
            first = cgutils.pack_array(builder, [register] * right.registers)
        operation = partial(getattr(builder, instruction), flags=["contract"])
        return _map(builder, operation, first, second)

    for symbol in operators:
        type_callable(symbol)(lambda context: typer)
        for left in (Vector, types.Number):
            lower_builtin(symbol, left, Vector)(emit)


_define([operator.add, operator.iadd], "fadd")
_define([operator.sub, operator.isub], "fsub")
_define([operator.mul], "fmul")
