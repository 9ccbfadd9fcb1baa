"""Vectors of 16 floats for numba kernels, as LLVM vector instructions.

LLVM splits a vector into whatever registers the processor has, so one kernel serves AVX-512, AVX2 and NEON, in
float32 and float64. Arrays are addressed as flat memory, by element, without bounds checks."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_model

from ooc_ingest.base.compiler import data_of
from ooc_ingest.base.jit import inlined

LANES, HALF = 16, 8
NOTHING = -1e30  # a score that no outcome has: finite, so that differences are never NaN

intrinsic: Callable[[Any], Any] = extending.intrinsic  # callers leave out the first argument, and get a vector


def padded(count: int) -> int:
    return -(-count // LANES) * LANES


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Zeros that start on a cache line: a vector that straddles two lines costs two loads."""
    return _aligned(np.zeros, shape, dtype)


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    return _aligned(np.empty, shape, dtype)


def _aligned(allocate: Any, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = allocate(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


@inlined
def lane_buffer(like: np.ndarray, vectors: int) -> np.ndarray:
    """Room for some vectors, starting on a cache line."""
    raw = np.empty((vectors + 1) * LANES, like.dtype)
    return raw[(-np.int64(raw.ctypes.data) % 64) // raw.itemsize :]


@inlined
def unsigned_range(start: int, stop: int) -> range:
    """Its indices spare numba's test for one that counts from the end."""
    return range(np.uint64(start), np.uint64(stop))


class Vector(types.Type):
    def __init__(self, dtype: Any, lanes: int = LANES) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(name=f"Vector({dtype}, {lanes})")

    @property
    def llvm_type(self) -> Any:
        return ir.VectorType(ir.FloatType() if self.dtype.bitwidth == 32 else ir.DoubleType(), self.lanes)


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, vector.llvm_type)


def _shuffle(builder: Any, left: Any, right: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(left, right, ir.Constant(ir.VectorType(ir.IntType(32), len(picks)), picks))


def _as_vector(context: Any, builder: Any, value: Any, source: Any, target: Vector) -> Any:
    """`value`, a scalar or a vector of either precision, as a `target`."""
    if not isinstance(source, Vector):
        scalar = context.cast(builder, value, source, target.dtype)
        first = builder.insert_element(ir.Constant(target.llvm_type, ir.Undefined), scalar, ir.IntType(32)(0))
        return _shuffle(builder, first, first, [0] * target.lanes)
    if source == target:
        return value
    return (builder.fpext if target.dtype.bitwidth == 64 else builder.fptrunc)(value, target.llvm_type)


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any, lanes: int = LANES) -> Any:
    data = data_of(builder, array)
    return builder.bitcast(builder.gep(data, [index]), ir.PointerType(Vector(array_type.dtype, lanes).llvm_type))


def _call(builder: Any, name: str, *arguments: Any) -> Any:
    kind = arguments[0].type
    suffix = f"v{kind.count}f{32 if isinstance(kind.element, ir.FloatType) else 64}"
    signature = ir.FunctionType(kind, [kind] * len(arguments))
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}"), arguments)


def _load(array: Any, lanes: int) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, array, arguments[0], arguments[1], lanes), align=4)

    return Vector(array.dtype, lanes)(array, types.int64), build


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    return _load(array, LANES)


@intrinsic
def load_half(typing: Any, array: Any, index: Any) -> Any:
    """A vector of HALF lanes, for the end of a row whose rest is padding. It mixes with scalars and its own kind."""
    return _load(array, HALF)


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    kind = Vector(array.dtype, value.lanes if isinstance(value, Vector) else LANES)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = _as_vector(context, builder, arguments[2], value, kind)
        builder.store(vector, _address(context, builder, array, arguments[0], arguments[1], kind.lanes), align=4)

    return types.void(array, types.int64, value), build


@intrinsic
def store_run(typing: Any, array: Any, index: Any, first: Any) -> Any:
    """Store the 16 integers from `first` on."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.VectorType(context.get_data_type(array.dtype), LANES)
        start = builder.insert_element(ir.Constant(kind, ir.Undefined), arguments[2], ir.IntType(32)(0))
        run = builder.add(_shuffle(builder, start, start, [0] * LANES), ir.Constant(kind, list(range(LANES))))
        place = builder.gep(data_of(builder, arguments[0]), [arguments[1]])
        builder.store(run, builder.bitcast(place, ir.PointerType(kind)), align=4)

    return types.void(array, types.int64, array.dtype), build


@intrinsic
def splat(typing: Any, like: Any, value: Any) -> Any:
    """`value` in every lane, in the precision of the array or vector `like`."""
    kind = like if isinstance(like, Vector) else Vector(like.dtype)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _as_vector(context, builder, arguments[1], value, kind)

    return kind(like, value), build


def _lanewise(emit: Callable[..., Any], *operands: Any) -> Any:
    """Type an operation on vectors and scalars. The widest vector sets the precision; scalars follow it."""
    result = max((kind for kind in operands if isinstance(kind, Vector)), key=lambda kind: kind.dtype.bitwidth)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, operands, strict=True)
        return emit(builder, *(_as_vector(context, builder, value, kind, result) for value, kind in pairs))

    return result(*operands), build


def _define_operator(operations: list[Any], instruction: str) -> None:
    def emit(builder: Any, left: Any, right: Any) -> Any:
        return getattr(builder, instruction)(left, right, flags=["contract"])

    def result_type(left: Any, right: Any) -> Any:
        mixes = isinstance(left, Vector) or isinstance(right, Vector)
        return _lanewise(emit, left, right)[0].return_type if mixes else None

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _lanewise(emit, *signature.args)[1](context, builder, signature, arguments)

    for operation in operations:
        extending.type_callable(operation)(lambda _: result_type)
        for operands in ((Vector, Vector), (Vector, types.Any), (types.Any, Vector)):
            extending.lower_builtin(operation, *operands)(build)


_define_operator([operator.add, operator.iadd], "fadd")
_define_operator([operator.sub, operator.isub], "fsub")
_define_operator([operator.mul, operator.imul], "fmul")
_define_operator([operator.truediv], "fdiv")


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@intrinsic
def fma(typing: Any, left: Any, right: Any, addend: Any) -> Any:
    return _lanewise(lambda builder, *values: _call(builder, "fmuladd", *values), left, right, addend)


@intrinsic
def maximum(typing: Any, left: Any, right: Any) -> Any:
    return _lanewise(_larger, left, right)


@intrinsic
def absolute(typing: Any, vector: Any) -> Any:
    return _lanewise(lambda builder, value: _call(builder, "fabs", value), vector)


@intrinsic
def where_positive(typing: Any, test: Any, then: Any, otherwise: Any) -> Any:
    def emit(builder: Any, value: Any, a: Any, b: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", value, ir.Constant(value.type, None)), a, b)

    return _lanewise(emit, test, then, otherwise)


def _bits_as_numbers(builder: Any, byte: Any, element: Any) -> Any:
    """A byte's eight bits as a vector of 0s and 1s, from a table."""
    row, name = ir.VectorType(element, 8), f"bits_as_{element}"
    table = builder.module.globals.get(name)
    if table is None:
        rows = [ir.Constant(row, [float(value >> bit & 1) for bit in range(8)]) for value in range(256)]
        table = cgutils.global_constant(builder, name, ir.Constant(ir.ArrayType(row, 256), rows))
    return builder.load(builder.gep(table, [ir.IntType(64)(0), builder.zext(byte, ir.IntType(64))]))


@intrinsic
def add_where(typing: Any, bits: Any, index: Any, vector: Any, addend: Any) -> Any:
    """`vector`, plus the finite `addend` in the lanes whose bit is set in the uint16 at `index`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        place = builder.gep(data_of(builder, arguments[0]), [arguments[1]])
        start, added = arguments[2:]
        if "+avx512f" in context.codegen().magic_tuple()[2]:  # only there does an instruction take bits as its mask
            mask = builder.bitcast(builder.load(place), ir.VectorType(ir.IntType(1), LANES))
            return builder.select(mask, builder.fadd(start, added), start)
        place = builder.bitcast(place, cgutils.voidptr_t)
        halves = (builder.load(builder.gep(place, [ir.IntType(64)(half)])) for half in range(2))
        low, high = (_bits_as_numbers(builder, byte, start.type.element) for byte in halves)
        return _call(builder, "fmuladd", _shuffle(builder, low, high, list(range(LANES))), added, start)

    return vector(bits, types.int64, vector, addend), build


def _fold(vector: Any, combine: Callable[..., Any]) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value, half = arguments[0], LANES // 2
        while half:
            low, high = (_shuffle(builder, value, value, list(range(at, at + half))) for at in (0, half))
            value, half = combine(builder, low, high), half // 2
        return builder.extract_element(value, ir.IntType(32)(0))

    return vector.dtype(vector), build


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    return _fold(vector, lambda builder, a, b: builder.fadd(a, b))


@intrinsic
def largest(typing: Any, vector: Any) -> Any:
    return _fold(vector, _larger)


def _constant(like: Any, number: float) -> Any:
    return ir.Constant(like.type, [number] * LANES)


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    result = _constant(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        result = _call(builder, "fmuladd", result, x, _constant(x, coefficient))
    return result


@intrinsic
def exp(typing: Any, vector: Any) -> Any:
    """exp(x) for x <= 0, and exactly 0 where it would come near the denormal numbers."""
    bits = vector.dtype.bitwidth
    mantissa, terms, floor = (23, 8, -80.0) if bits == 32 else (52, 14, -700.0)

    def emit(builder: Any, x: Any) -> Any:
        # x = n ln 2 + r. Adding 1.5 * 2^mantissa rounds to n and leaves it in the low bits.
        magic = _constant(x, 1.5 * 2**mantissa)
        shifted = _call(builder, "fmuladd", x, _constant(x, 1 / math.log(2)), magic)
        n = builder.fsub(shifted, magic)
        r = _call(builder, "fmuladd", n, _constant(x, -0.693359375), x)
        r = _call(builder, "fmuladd", n, _constant(x, 2.1219444005469058e-4), r)
        series = _polynomial(builder, r, [1 / math.factorial(power) for power in range(terms)])
        integers = ir.VectorType(ir.IntType(bits), LANES)
        exponent = builder.shl(builder.bitcast(shifted, integers), ir.Constant(integers, [mantissa] * LANES))
        result = builder.bitcast(builder.add(builder.bitcast(series, integers), exponent), x.type)
        return builder.select(builder.fcmp_ordered("<", x, _constant(x, floor)), _constant(x, 0.0), result)

    return _lanewise(emit, vector)


@intrinsic
def log1p(typing: Any, vector: Any) -> Any:
    """log(1 + x) for 0 <= x <= 1, as the series of 2 atanh(x / (2 + x))."""
    terms = 8 if vector.dtype.bitwidth == 32 else 17

    def emit(builder: Any, x: Any) -> Any:
        t = builder.fdiv(x, builder.fadd(x, _constant(x, 2.0)))
        return builder.fmul(t, _polynomial(builder, builder.fmul(t, t), [2 / (2 * k + 1) for k in range(terms)]))

    return _lanewise(emit, vector)


def _joined(builder: Any, parts: list[Any]) -> Any:
    while len(parts) > 1:
        picks = list(range(2 * parts[0].type.count))
        parts = [_shuffle(builder, left, right, picks) for left, right in zip(parts[::2], parts[1::2], strict=True)]
    return parts[0]


def _transposed_groups(builder: Any, rows: list[Any]) -> list[Any]:
    def mixed(pair: list[Any], pattern: tuple[int, ...]) -> Any:
        return _shuffle(builder, pair[0], pair[1], [first + pick for first in range(0, LANES, 4) for pick in pattern])

    zipped = [[mixed(rows[r : r + 2], (k, LANES + k, k + 1, LANES + k + 1)) for r in (0, 2)] for k in (0, 2)]
    return [mixed(pair, (k, k + 1, LANES + k, LANES + k + 1)) for pair in zipped for k in (0, 2)]


@intrinsic
def transpose(typing: Any, source: Any, source_rows: Any, target: Any, target_rows: Any) -> Any:
    """Transpose a 16 x 16 square. Each `rows` is (start, stride, count); rows past `count` stand for the last one."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def addresses(array_type: Any, array: Any, layout: Any) -> list[Any]:
            start, stride, count = cgutils.unpack_tuple(builder, layout)
            last = builder.sub(count, count.type(1))
            rows = [builder.select(builder.icmp_signed("<", last, last.type(r)), last, last.type(r)) for r in range(16)]
            return [
                _address(context, builder, array_type, array, builder.add(start, builder.mul(r, stride))) for r in rows
            ]

        # Shuffles are cheap only within groups of four lanes. So the loads put each group in its place, and what is
        # left is to transpose the groups of four vectors as 4 x 4 squares.
        sources, targets = addresses(source, *arguments[:2]), addresses(target, *arguments[2:])
        group = ir.PointerType(Vector(source.dtype, 4).llvm_type)
        for quarter in reversed(range(4)):  # backwards, so that the last real row is stored after its stand-ins
            places = (builder.gep(builder.bitcast(row, group), [ir.IntType(64)(quarter)]) for row in sources)
            groups = [builder.load(place, align=4) for place in places]
            square = _transposed_groups(builder, [_joined(builder, groups[row::4]) for row in range(4)])
            for row in reversed(range(4)):
                builder.store(square[row], targets[4 * quarter + row], align=4)

    layout = types.UniTuple(types.int64, 3)
    return types.void(source, layout, target, layout), build
