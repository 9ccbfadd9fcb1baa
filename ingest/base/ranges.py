"""Ranges of an array: their offsets, and copying them end to end."""

from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ooc_ingest.base.jit import kernel

COPY_BLOCK = 32
_BLOCK = np.uint64(COPY_BLOCK)
_PAGE = np.uint64(4096)


@intrinsic
def copy_block(typing: Any, source: Any, start: Any, target: Any, position: Any) -> Any:
    """target[position : position + _BLOCK] = source[start : start + _BLOCK] for bytes, as one or two instructions."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        origin = builder.gep(context.make_array(source)(context, builder, values[0]).data, [values[1]])
        destination = builder.gep(context.make_array(target)(context, builder, values[2]).data, [values[3]])
        cgutils.raw_memcpy(builder, destination, origin, context.get_constant(types.intp, int(_BLOCK)), 1)

    return types.none(source, start, target, position), generate


@kernel
def copy_ranges(source: np.ndarray, starts: np.ndarray, stops: np.ndarray, target: np.ndarray) -> None:
    position = np.uint64(0)
    for index in range(len(starts)):
        start, length = np.uint64(starts[index]), np.uint64(stops[index] - starts[index])
        # A short range is copied as a fixed block, since without a branch on its length the cache misses overlap.
        # The next range overwrites the excess. The block stays in the range's page, so no other is read from disk.
        fits = start + _BLOCK <= np.uint64(len(source)) and position + _BLOCK <= np.uint64(len(target))
        if length <= _BLOCK and fits and start % _PAGE <= _PAGE - _BLOCK:
            copy_block(source, start, target, position)  # type: ignore[call-arg]
        else:
            for offset in range(length):
                target[position + offset] = source[start + offset]
        position += length


def read_only(array: np.ndarray) -> np.ndarray:
    """A view of the same type as a mapped file, so that one compiled variant serves both."""
    view = array.view()
    view.flags.writeable = False
    return view


def offsets_of(lengths: np.ndarray, dtype: type = np.int64) -> np.ndarray:
    offsets: np.ndarray = np.zeros(len(lengths) + 1, dtype)
    np.cumsum(lengths, out=offsets[1:])
    return offsets


def joined_ranges(data: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Ranges of bytes one after another, and the offsets between them."""
    offsets = offsets_of(stops - starts)
    joined = np.empty(offsets[-1], np.uint8)
    copy_ranges(read_only(data), starts, stops, joined)
    return joined, offsets
