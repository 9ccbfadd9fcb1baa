"""Vectors with a number for every weight, cut into blocks, each vector in memory or in a scratch file."""

from __future__ import annotations

import contextlib
import itertools
import os
import tempfile
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ooc.objectives.problem import Problem
from ooc.simd import LANES, aligned_zeros, padded
from ooc_ingest.base.durable import write_errors
from ooc_ingest.base.keys import EDGE, TRANSITION

if TYPE_CHECKING:
    from ooc_ingest.store.reader import Store

BLOCK_NUMBERS = 1 << 18
BLOCK_COLUMNS = 1 << 16
_BLOCK_NONZEROS = 1 << 18


class Strip:
    """A one-dimensional array, at first all zeros: in memory, or with a `folder` in a file that goes when it goes.

    A file is read and written rather than mapped, so only the ranges in use are resident, and a full disk is an error
    rather than a signal. Threads may work on different ranges at once.
    """

    def __init__(self, length: int, dtype: Any, folder: Path | None) -> None:
        self.dtype = np.dtype(dtype)
        self._held = aligned_zeros((length,), dtype) if folder is None else None
        if folder is not None:
            with write_errors(folder):
                descriptor, name = tempfile.mkstemp(dir=folder)
                os.close(descriptor)
                self._path = Path(name)
                weakref.finalize(self, self._path.unlink, missing_ok=True)
                os.truncate(name, length * self.dtype.itemsize)

    def read(self, start: int, stop: int) -> np.ndarray:
        """Not to be changed: it may be a view."""
        if self._held is not None:
            return self._held[start:stop]
        values = np.empty(stop - start, self.dtype)
        with write_errors(self._path), open(self._path, "rb") as file:
            file.seek(start * self.dtype.itemsize)
            if file.readinto(values.data) != values.nbytes:
                raise OSError("the scratch file has been cut short")
        return values

    @contextlib.contextmanager
    def edit(self, start: int, stop: int, keep: bool = True) -> Iterator[np.ndarray]:
        """A range to change. Without `keep`, its content is arbitrary and all of it must be set."""
        values = self.read(start, stop) if keep or self._held is not None else np.empty(stop - start, self.dtype)
        yield values
        if self._held is None:
            with write_errors(self._path), open(self._path, "r+b") as file:
                file.seek(start * self.dtype.itemsize)
                file.write(values.data)

    def write(self, start: int, values: np.ndarray) -> None:
        with self.edit(start, start + len(values), keep=False) as target:
            target[:] = values


class Shelf:
    """Hands out strips: in memory while `room` bytes last, and in files after that."""

    def __init__(self, folder: Path, room: int) -> None:
        self.folder, self.room = folder, room

    def strip(self, length: int, dtype: Any) -> Strip:
        size = length * np.dtype(dtype).itemsize
        held = size <= self.room
        self.room -= size * held
        return Strip(length, dtype, None if held else self.folder)


class ColumnBlock(NamedTuple):
    """A run of columns of one kind. In a vector their weights lie unpadded, and at least LANES zeros follow."""

    first_key: int
    first_column: int
    columns: int
    size: int  # of a column: one weight for each of the model's outputs, or for each label pair
    start: int
    stop: int

    def table(self, values: np.ndarray) -> np.ndarray:
        """The block's part of a vector as [columns, size]."""
        return values[: self.columns * self.size].reshape(self.columns, self.size)


class DenseVector:
    def __init__(self, blocks: list[ColumnBlock], strip: Strip) -> None:
        self._blocks, self._strip = blocks, strip

    def read(self, block: int) -> np.ndarray:
        return self._strip.read(self._blocks[block].start, self._blocks[block].stop)

    def edit(self, block: int, keep: bool = True) -> contextlib.AbstractContextManager[np.ndarray]:
        return self._strip.edit(self._blocks[block].start, self._blocks[block].stop, keep)


class DenseLayout:
    """Every column in key order, then a chain's transitions as one block. The store and the loss alone decide it."""

    def __init__(self, store: Store, problem: Problem, shelf: Shelf) -> None:
        outputs, transition_rows = problem.loss.outputs, problem.loss.transition_rows
        self.outputs = outputs
        self.blocks: list[ColumnBlock] = []
        self.columns = self.length = 0
        self._keys = shelf.strip(store.features + transition_rows, np.uint64)
        self._scale = None if problem.scale == "none" else shelf.strip(store.features, np.float64)
        # Limiting the non-zeros gives threads enough blocks to share, even when the vector is short.
        most_nonzeros = max(_BLOCK_NONZEROS, store.nonzeros // 64)
        for marginals in store.feature_marginals(BLOCK_COLUMNS):
            scale = problem.column_scale(marginals, store.rows)  # it also refuses values that would overflow
            if self._scale is not None:
                self._scale.write(self.columns, scale)
            plain = int(np.searchsorted(marginals.keys, np.uint64(EDGE)))
            for kind, size in ((slice(plain), outputs), (slice(plain, None), outputs**2)):
                shares = np.maximum(size / BLOCK_NUMBERS, marginals.count[kind] / most_nonzeros)
                starts = np.flatnonzero(np.diff(np.floor(np.cumsum(shares)), prepend=-1))
                for start, stop in itertools.pairwise([*starts.tolist(), len(shares)]):
                    self._add(marginals.keys[kind][start:stop], size)
        self.feature_blocks = len(self.blocks)
        if transition_rows:
            self._add(np.arange(transition_rows, dtype=np.uint64) + np.uint64(TRANSITION), outputs)

    def _add(self, keys: np.ndarray, size: int) -> None:
        stop = self.length + padded(len(keys) * size) + LANES
        self.blocks.append(ColumnBlock(int(keys[0]), self.columns, len(keys), size, self.length, stop))
        self._keys.write(self.columns, keys)
        self.columns, self.length = self.columns + len(keys), stop

    @property
    def first_keys(self) -> np.ndarray:
        return np.array([block.first_key for block in self.blocks], np.uint64)

    def keys(self, block: int) -> np.ndarray:
        _, first, columns, *_ = self.blocks[block]
        return self._keys.read(first, first + columns)

    def scale(self, block: int) -> np.ndarray | None:
        """float64 [columns, 1]: a weight times this is the weight of the unscaled value. None stands for ones."""
        _, first, columns, *_ = self.blocks[block]
        if self._scale is None or block >= self.feature_blocks:
            return None
        return self._scale.read(first, first + columns)[:, None]

    def vector(self, shelf: Shelf, dtype: type) -> DenseVector:
        return DenseVector(self.blocks, shelf.strip(self.length, dtype))
