"""XXH64 with seed 0 over a name's UTF-8 bytes, and a hash for words. Stores and models depend on both."""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ooc_ingest.base.jit import helper, lean_kernel
from ooc_ingest.base.keys import HASH_MASK, NAMED

_P1 = np.uint64(0x9E3779B185EBCA87)
_P2 = np.uint64(0xC2B2AE3D27D4EB4F)
_P3 = np.uint64(0x165667B19E3779F9)
_P4 = np.uint64(0x85EBCA77C2B2AE63)
_P5 = np.uint64(0x27D4EB2F165667C5)
_MASK = np.uint64(HASH_MASK)


def _unaligned_load(bits: int) -> Any:
    @intrinsic
    def load(_: Any, data: Any, position: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            array = context.make_array(signature.args[0])(context, builder, arguments[0])
            address = builder.bitcast(builder.gep(array.data, [arguments[1]]), ir.PointerType(ir.IntType(bits)))
            word = builder.load(address, align=1)
            return word if bits == 64 else builder.zext(word, ir.IntType(64))

        return types.uint64(data, types.int64), generate

    return load


# Little-endian, as is every machine that numba runs on.
load64 = _unaligned_load(64)
_load32 = _unaligned_load(32)


@helper
def _rotate(word: np.uint64, bits: np.uint64) -> np.uint64:
    return (word << bits) | (word >> (np.uint64(64) - bits))


@helper
def _round(state: np.uint64, word: np.uint64) -> np.uint64:
    return _rotate(state + word * _P2, np.uint64(31)) * _P1


@helper
def avalanche(state: np.uint64) -> np.uint64:
    """XXH64's last step: a one-to-one mix in which every bit depends on every other."""
    state = (state ^ (state >> np.uint64(33))) * _P2
    state = (state ^ (state >> np.uint64(29))) * _P3
    return state ^ (state >> np.uint64(32))


@lean_kernel
def xxh64(data: np.ndarray, start: int, stop: int) -> np.uint64:
    """The hash of data[start:stop], a contiguous uint8 array."""
    zero = np.uint64(0)
    at = start
    state = _P5
    if stop - start >= 32:
        a, b, c, d = _P1 + _P2, _P2, zero, zero - _P1
        while at + 32 <= stop:
            a = _round(a, load64(data, at))
            b = _round(b, load64(data, at + 8))
            c = _round(c, load64(data, at + 16))
            d = _round(d, load64(data, at + 24))
            at += 32
        state = _rotate(a, np.uint64(1)) + _rotate(b, np.uint64(7))
        state += _rotate(c, np.uint64(12)) + _rotate(d, np.uint64(18))
        for lane in (a, b, c, d):
            state = (state ^ _round(zero, lane)) * _P1 + _P4
    state += np.uint64(stop - start)
    while at + 8 <= stop:
        state = _rotate(state ^ _round(zero, load64(data, at)), np.uint64(27)) * _P1 + _P4
        at += 8
    if at + 4 <= stop:
        state = _rotate(state ^ (_load32(data, at) * _P1), np.uint64(23)) * _P2 + _P3
        at += 4
    while at < stop:
        state = _rotate(state ^ (np.uint64(data[np.uint64(at)]) * _P5), np.uint64(11)) * _P1
        at += 1
    return avalanche(state)


@helper
def _first_bytes(word: np.uint64, count: int) -> np.uint64:
    """The first `count` bytes of a word, from none to all."""
    half = np.uint64(4 * min(max(count, 0), 8))
    return word & ((np.uint64(1) << half << half) - np.uint64(1))


@helper
def text_hash(data: np.ndarray, start: int, stop: int) -> np.uint64:
    """The hash of a word, or other bytes without NUL, with 16 bytes to spare after them.

    It is XXH64's round over the bytes, padded with zeros to a multiple of 16. Most words then take no branch.
    """
    state = _P5
    while stop - start > 16:
        state = _round(_round(state, load64(data, start)), load64(data, start + 8))
        start += 16
    state = _round(state, _first_bytes(load64(data, start), stop - start))
    return avalanche(_round(state, _first_bytes(load64(data, start + 8), stop - start - 8)))


@lean_kernel
def name_key(data: np.ndarray, start: int, stop: int, space: np.uint64) -> np.uint64:
    """The key of the name data[start:stop] in a part of the key space: NAMED or EDGE."""
    return space | (xxh64(data, start, stop) & _MASK)


def key_of(name: str, space: int = NAMED) -> int:
    data = np.frombuffer(bytearray(name.encode()), np.uint8)
    return int(name_key(data, 0, len(data), np.uint64(space)))


def mixed_keys(keys: np.ndarray) -> np.ndarray:
    """avalanche(key + XXH64's fifth prime) for each key: ids, which are small and regular, become like hashes."""
    mixed = keys + _P5
    _avalanche_all(mixed)
    return mixed


@lean_kernel
def _avalanche_all(words: np.ndarray) -> None:
    for i in range(len(words)):
        words[i] = avalanche(words[i])
