"""A working set in blocks of whole columns, so that a pass over it stays in cache, or can come from scratch files."""

import itertools
from collections.abc import Callable, Iterable
from typing import Protocol, TypeVar

import numpy as np

from ooc.methods.prox_qn.working_set import WorkingSet
from ooc.penalties.base import Groups, Penalty

CHUNK = 1 << 15  # pairs in a block that is held in memory
Result = TypeVar("Result")


class Block:
    """Named arrays, held in memory. What is read may be a copy, so a change counts only once it is assigned.

    Every block has `indptr` and `free` as in Groups, and `w`, `gradient`, `curvature` and `units` as in Point.
    """

    def __init__(self, size: int) -> None:
        self.size = size  # in pairs
        self._arrays: dict[str, np.ndarray] = {}

    def __getitem__(self, name: str) -> np.ndarray:
        return self._arrays[name]

    def __setitem__(self, name: str, array: np.ndarray) -> None:
        self._arrays[name] = array

    def __contains__(self, name: str) -> bool:
        return name in self._arrays

    def set_row(self, name: str, row: int, values: np.ndarray) -> None:
        self._arrays[name][row] = values

    def move(self, source: str, target: str) -> None:
        """Rename an array. The old name is then free to use."""
        self._arrays[target] = self._arrays.pop(source)

    def keep(self, *names: str) -> None:
        """Drop every other array."""
        self._arrays = {name: array for name, array in self._arrays.items() if name in names}

    @property
    def groups(self) -> Groups:
        return Groups(self["indptr"], self["free"])

    @property
    def working(self) -> WorkingSet:
        """The block's pairs. Only a block on scratch has the arrays for this."""
        return WorkingSet(self["keys"], self["scale"], self["indptr"], self["positions"])


class BlockedPoint(Protocol):
    """What Prox-QN moves. Sums over the blocks are taken in their order, so they don't depend on the threads."""

    penalty: Penalty
    loss: float

    @property
    def blocks(self) -> list[Block]: ...

    def each(self, task: Callable[[Block], Result]) -> Iterable[Result]: ...

    def rounding(self, loss: float) -> float: ...

    def try_step(self, curvature: bool) -> float:
        """The loss at the blocks' `x`. It gives them a `new_gradient`, and perhaps a `new_curvature`."""

    def accept(self, loss: float, value: float, curvature: bool) -> None:
        """Move to the `x` that was tried last."""


def cuts(indptr: np.ndarray, size: int) -> list[int]:
    """The columns at which to cut, from 0 to their count, for blocks of about equal length and up to about `size`."""
    count = -(-int(indptr[-1]) // size)
    count += count > 1 and count % 2  # so that two threads finish together
    return sorted({*np.searchsorted(indptr, np.arange(count) * indptr[-1] // max(count, 1)).tolist(), len(indptr) - 1})


def split(indptr: np.ndarray) -> list[Block]:
    """Blocks in memory for these columns, with only their `indptr`."""
    blocks = []
    for low, high in itertools.pairwise(cuts(indptr, CHUNK) if indptr[-1] > CHUNK else [0, len(indptr) - 1]):
        blocks.append(Block(int(indptr[high] - indptr[low])))
        blocks[-1]["indptr"] = indptr[low : high + 1] - indptr[low]
    return blocks


def lend(blocks: list[Block], **arrays: np.ndarray) -> None:
    """Give each block a view of its part of these arrays."""
    start = 0
    for block in blocks:
        for name, array in arrays.items():
            block[name] = array[start : start + block.size]
        start += block.size
