"""The logarithm of a vector, which the duals of the log losses need for their entropy."""

from __future__ import annotations

import math
from typing import Any

from llvmlite import ir

from ooc.simd import LANES, intrinsic, log1p
from ooc_ingest.base.jit import helper


@intrinsic
def _split(typing: Any, vector: Any, wants_exponent: Any) -> Any:
    """Return the exponent e or the mantissa m of a number m 2^e >= 0, where 1 <= m < 2."""
    bits = vector.dtype.bitwidth
    mantissa, bias = (23, 127) if bits == 32 else (52, 1023)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        integers = ir.VectorType(ir.IntType(bits), LANES)

        def each(number: int) -> Any:
            return ir.Constant(integers, [number] * LANES)

        raw = builder.bitcast(arguments[0], integers)
        exponent = builder.sub(builder.lshr(raw, each(mantissa)), each(bias))
        exponent = builder.trunc(exponent, ir.VectorType(ir.IntType(32), LANES)) if bits == 64 else exponent
        fraction = builder.or_(builder.and_(raw, each((1 << mantissa) - 1)), each(bias << mantissa))
        kind = vector.llvm_type
        return builder.select(arguments[1], builder.sitofp(exponent, kind), builder.bitcast(fraction, kind))

    return vector(vector, wants_exponent), build


@helper
def log(vector: Any) -> Any:
    """log(x) for x >= 0. It is finite at 0, so that 0 log 0 is 0."""
    return _split(vector, True) * math.log(2) + log1p(_split(vector, False) - 1.0)
