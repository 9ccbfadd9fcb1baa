"""Decimal numbers, read from bytes in compiled code. The result is within two float64 roundings of the exact value."""

from __future__ import annotations

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from ooc_ingest.base.jit import helper, lean_kernel
from ooc_ingest.features.hashing import load64

FLOAT32_MAX = float(np.finfo(np.float32).max)

_POWERS = np.array([float(f"1e{exponent}") for exponent in range(309)])
_PLUS, _MINUS, _POINT, _ZERO, _E = b"+-.0e"
_FULL_MANTISSA = 10**17


@lean_kernel
def digit_at(data: np.ndarray, at: int) -> int:
    """0 to 9 for a digit, and more for any other byte."""
    return (np.int64(data[np.uint64(at)]) - _ZERO) & 0xFF  # type: ignore[return-value]


@helper
def scan_digits(data: np.ndarray, at: int) -> tuple[np.uint64, int]:
    """The value and the count of up to eight digits. It reads eight bytes, which must be there, and doesn't branch.

    A loop would mispredict at nearly every number, as their lengths vary.
    """
    word = load64(data, at) ^ np.uint64(0x3030303030303030)
    # A byte's top bit is set if it is over 9. A carry can only spoil the bytes after the first of those.
    others = (word | (word + np.uint64(0x7676767676767676))) & np.uint64(0x8080808080808080)
    count = np.int64(trailing_zeros(others)) >> 3  # type: ignore[call-arg]
    half = np.uint64(32 - 4 * count)
    word = (word << half) << half
    # Neighbouring digits join into twos, fours and eights.
    word = ((word * np.uint64(10 << 8 | 1)) >> np.uint64(8)) & np.uint64(0x00FF00FF00FF00FF)
    word = ((word * np.uint64(100 << 16 | 1)) >> np.uint64(16)) & np.uint64(0x0000FFFF0000FFFF)
    return (word * np.uint64(10000 << 32 | 1)) >> np.uint64(32), count  # type: ignore[return-value]


@lean_kernel
def scan_number(data: np.ndarray, at: int, stop: int) -> tuple[float, int]:
    """The number that starts at data[at], or NaN if none does, and where it ends."""
    negative = at < stop and data[at] == _MINUS
    if negative or (at < stop and data[at] == _PLUS):
        at += 1
    mantissa = exponent = digits = 0
    while at < stop and digit_at(data, at) < 10:
        if mantissa < _FULL_MANTISSA:
            mantissa = 10 * mantissa + digit_at(data, at)
        else:
            exponent += 1
        digits += 1
        at += 1
    if at < stop and data[at] == _POINT:
        at += 1
        while at < stop and digit_at(data, at) < 10:
            if mantissa < _FULL_MANTISSA:
                mantissa = 10 * mantissa + digit_at(data, at)
                exponent -= 1
            digits += 1
            at += 1
    if digits == 0:
        return np.nan, at
    if at < stop and data[at] | 0x20 == _E:
        at += 1
        sign = -1 if at < stop and data[at] == _MINUS else 1
        if at < stop and (data[at] == _MINUS or data[at] == _PLUS):
            at += 1
        if at == stop or digit_at(data, at) > 9:
            return np.nan, at
        written = 0
        while at < stop and digit_at(data, at) < 10:
            written = min(10 * written + digit_at(data, at), 1 << 40)
            at += 1
        exponent += sign * written
    value = float(mantissa)
    if exponent < 0:
        value = value / _POWERS[-exponent] if exponent >= -308 else 0.0
    elif exponent > 0 and mantissa:
        value = value * _POWERS[exponent] if exponent <= 308 else np.inf
    return -value if negative else value, at


@lean_kernel
def parse_number(data: np.ndarray, start: int, stop: int) -> float:
    """The number that is all of data[start:stop], or NaN."""
    value, end = scan_number(data, start, stop)
    return value if end == stop else np.nan
