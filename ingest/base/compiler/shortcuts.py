"""Built-in functions as instructions. numba would compile a function of its own for each, and for each signature."""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.typing.npydecl import parse_dtype, parse_shape
from numba.np import arrayobj

_REAL = (types.Integer, types.Float)


def _extreme(beats: Any, typing: Any, *operands: Any) -> Any:
    if len(operands) < 2 or not all(isinstance(kind, _REAL) for kind in operands):
        return None
    result = typing.unify_types(*map(types.unliteral, operands))

    def build(context: Any, builder: Any, arguments: Any) -> Any:
        compare, (best, *others) = context.get_function(beats, types.boolean(result, result)), arguments
        for other in others:
            best = builder.select(compare(builder, (other, best)), other, best)
        return best

    return result(*[result] * len(operands)), build


def _allocate(zeroed: bool, typing: Any, shape: Any, dtype: Any = None) -> Any:
    element, axes = types.float64 if dtype is None else parse_dtype(dtype), parse_shape(shape)
    if not isinstance(element, (*_REAL, types.Boolean)) or not axes:
        return None
    kind = types.Array(element, axes, "C")

    def build(context: Any, builder: Any, arguments: Any) -> Any:
        lengths = arrayobj._parse_shape(context, builder, shape, arguments[0])
        itemsize = context.get_constant(types.intp, arrayobj.get_itemsize(context, kind))
        strides, size, too_big = list[Any](), itemsize, cgutils.false_bit
        for length in reversed(lengths):
            strides.insert(0, size)
            size, overflow = cgutils.unpack_tuple(builder, builder.smul_with_overflow(size, length), 2)
            too_big = builder.or_(too_big, overflow)
        with builder.if_then(too_big, likely=False):
            context.call_conv.return_user_exc(builder, ValueError, ("array is too big",))
        owner = context.nrt.meminfo_alloc_aligned(builder, size, context.get_preferred_array_alignment(element))
        data, array = context.nrt.meminfo_data(builder, owner), context.make_array(kind)(context, builder)
        if zeroed:
            cgutils.memset(builder, data, size, 0)
        arrayobj.populate_array(array, builder.bitcast(data, array.data.type), lengths, strides, itemsize, owner)
        return array._getvalue()

    return (kind(shape) if dtype is None else kind(shape, dtype)), build


# Each takes the typing context and the arguments' types. It gives a signature and a function that emits the
# instructions, or None to leave the call to numba.
SHORTCUTS: dict[Any, Callable[..., Any]] = {
    min: partial(_extreme, operator.lt),
    max: partial(_extreme, operator.gt),
    np.empty: partial(_allocate, False),
    np.zeros: partial(_allocate, True),
}
