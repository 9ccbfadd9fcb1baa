"""Compact forms of a model's ascending keys, small integers and names.

An array is split into planes: every number's first byte, every number's second, and so on. Each plane is compressed
alone, so that bytes which are nearly always 0 cost next to nothing. docs/file-formats.md has the layout.
"""

from __future__ import annotations

import struct
from collections.abc import Sequence

import numpy as np

from ooc_ingest.base.batch import Strings
from ooc_ingest.base.ranges import offsets_of
from ooc_ingest.base.zstd import zstd

_SIZE = struct.Struct("<Q")


def pack_arrays(*arrays: np.ndarray) -> np.ndarray:
    """The bytes of some one-dimensional, little-endian arrays."""
    pieces = bytearray()
    for array in arrays:
        pieces += _SIZE.pack(len(array))
        for plane in np.ascontiguousarray(array).view(np.uint8).reshape(-1, array.itemsize).T:
            plane = np.ascontiguousarray(plane)
            frame = zstd.compress(plane.data, level=1) if plane.any() else b""
            pieces += _SIZE.pack(len(frame)) + frame
    return np.frombuffer(pieces, np.uint8)


def unpack_arrays(data: np.ndarray, dtypes: Sequence[str]) -> list[np.ndarray]:
    """The first arrays that `pack_arrays` was given, which had these types."""
    arrays, at = [], 0
    for dtype in dtypes:
        (length,) = _SIZE.unpack_from(data.data, at)
        array, at = np.zeros(length, dtype), at + _SIZE.size
        for plane in array.view(np.uint8).reshape(-1, array.itemsize).T:
            (size,) = _SIZE.unpack_from(data.data, at)
            at += _SIZE.size + size
            if size:
                plane[:] = np.frombuffer(zstd.decompress(data[at - size : at].data), np.uint8)
        arrays.append(array)
    return arrays


def key_gaps(keys: np.ndarray) -> np.ndarray:
    """The first of some ascending keys, and then each one's distance from the last. `np.cumsum` undoes it."""
    return np.diff(keys.astype("<u8", copy=False), prepend=np.uint64(0))


def pack_names(names: Strings) -> np.ndarray:
    return pack_arrays(np.diff(names.offsets).astype("<u4"), names.data[names.offsets[0] : names.offsets[-1]])


def unpack_names(data: np.ndarray) -> Strings:
    lengths, text = unpack_arrays(data, ("<u4", "u1"))
    return Strings(text, offsets_of(lengths))


def narrowest_floats(values: np.ndarray) -> np.ndarray:
    """The same numbers in 2, 4 or 8 bytes each."""
    with np.errstate(over="ignore"):
        for dtype in ("<f2", "<f4"):
            if (values[:64].astype(dtype) == values[:64]).all() and ((narrow := values.astype(dtype)) == values).all():
                return narrow
    return values.astype("<f8", copy=False)
