"""Vectors with a number for every weight, cut into blocks, each vector in memory or in a scratch file."""

import contextlib
import itertools
from typing import NamedTuple

import numpy as np

from ooc.data.problem import Problem
from ooc.data.spill import SpillArray, SpillBuffer
from ooc.simd import LANES, padded
from ooc_ingest.base.keys import CONSTANT, EDGE, TRANSITION
from ooc_ingest.store import Store

BLOCK_NUMBERS = 1 << 18
BLOCK_COLUMNS = 1 << 16
_BLOCK_NONZEROS = 1 << 18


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
    def __init__(self, blocks: list[ColumnBlock], array: SpillArray) -> None:
        self._blocks, self._array = blocks, array

    def read(self, block: int) -> np.ndarray:
        return self._array.read(self._blocks[block].start, self._blocks[block].stop)

    def edit(self, block: int, keep: bool = True) -> contextlib.AbstractContextManager[np.ndarray]:
        return self._array.edit(self._blocks[block].start, self._blocks[block].stop, keep)


class DenseLayout:
    """Every column in key order, then a chain's transitions as one block. The store and the loss alone decide it."""

    def __init__(self, store: Store, problem: Problem, spill: SpillBuffer) -> None:
        outputs, transition_rows = problem.loss.outputs, problem.loss.transition_rows
        self.outputs = outputs
        self.blocks: list[ColumnBlock] = []
        self.columns = self.length = 0
        self.intercept: int | None = None  # the block that holds an unpenalised one, and nothing else
        self._keys = spill.array(store.features + transition_rows, np.uint64)
        self._scale = None if not problem.scales_columns else spill.array(store.features, np.float64)
        # Limiting the non-zeros gives threads enough blocks to share, even when the vector is short.
        most_nonzeros = max(_BLOCK_NONZEROS, store.nonzeros // 64)
        for marginals in store.feature_marginals(BLOCK_COLUMNS):
            scale = problem.column_scale(marginals, store.rows)  # it also refuses values that would overflow
            if self._scale is not None:
                self._scale.write(self.columns, scale)
            plain = int(np.searchsorted(marginals.keys, np.uint64(EDGE)))
            last = plain - (problem.constant == "intercept" and CONSTANT in marginals.keys[:plain][-1:].tolist())
            for kind, size in ((slice(last), outputs), (slice(last, plain), outputs), (slice(plain, None), outputs**2)):
                shares = np.maximum(size / BLOCK_NUMBERS, marginals.count[kind] / most_nonzeros)
                starts = np.flatnonzero(np.diff(np.floor(np.cumsum(shares)), prepend=-1))
                for start, stop in itertools.pairwise([*starts.tolist(), len(shares)]):
                    self._add(marginals.keys[kind][start:stop], size)
        self.feature_blocks = len(self.blocks)
        if problem.constant == "intercept":
            self.intercept = [block.first_key for block in self.blocks].index(CONSTANT)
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

    def vector(self, spill: SpillBuffer, dtype: type) -> DenseVector:
        return DenseVector(self.blocks, spill.array(self.length, dtype))
