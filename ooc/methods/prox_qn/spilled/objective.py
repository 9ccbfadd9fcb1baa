"""The objective of a working set that has outgrown memory, with its arrays in scratch files."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from ooc.data.spill import SpillArray
from ooc.execution.threads import Threads
from ooc.losses.base import Loss
from ooc.methods.prox_qn.blocks import Block, cuts
from ooc.methods.prox_qn.plan import Plan
from ooc.methods.prox_qn.protocol import Scan
from ooc.methods.prox_qn.spilled.bands import BandedPasses
from ooc.methods.prox_qn.working_set import WorkingSet
from ooc.model.weights import WeightBlock
from ooc.penalties.base import Penalty
from ooc_ingest.base.keys import TRANSITION
from ooc_ingest.base.system import release_freed_memory

_BLOCK_PAIRS = 1 << 16
_BLOCK_SHARE = 16  # a block is at most one in so many of the pairs that memory holds; a step takes twice their bytes


class ScratchBlock(Block):
    """A block whose arrays each have a file, which is written over while its size stays the same."""

    def __init__(self, size: int, folder: Path) -> None:
        self.size, self._folder = size, folder
        self._files: dict[str, tuple[SpillArray, tuple[int, ...]]] = {}

    def __getitem__(self, name: str) -> np.ndarray:
        file, shape = self._files[name]
        return file.read(0, math.prod(shape)).reshape(shape)

    def __setitem__(self, name: str, array: np.ndarray) -> None:
        if name not in self or (self._files[name][0].dtype, self._files[name][1]) != (array.dtype, array.shape):
            self._files[name] = SpillArray(array.size, array.dtype, self._folder), array.shape
        self._files[name][0].write(0, array.reshape(-1))

    def __contains__(self, name: str) -> bool:
        return name in self._files

    def set_row(self, name: str, row: int, values: np.ndarray) -> None:
        self._files[name][0].write(row * len(values), values)

    def move(self, source: str, target: str) -> None:
        spare, self._files[target] = self._files.get(target), self._files.pop(source)
        if spare is not None:
            self._files[source] = spare

    def keep(self, *names: str) -> None:
        self._files = {name: file for name, file in self._files.items() if name in names}


class Owner(Protocol):
    """What a StoreObjective does for its working set wherever that is."""

    loss: Loss
    plan: Plan
    threads: Threads
    scratch: Path

    def rounding(self, loss: float) -> float: ...
    def raise_precision(self) -> bool: ...
    def banded_passes(self) -> BandedPasses: ...
    def transitions(self) -> WorkingSet: ...
    def describe(self, working: WorkingSet) -> tuple[np.ndarray, np.ndarray]: ...
    def blocks(self, working: WorkingSet, w: np.ndarray) -> Iterator[WeightBlock]: ...
    def scan_outside(
        self,
        known: Callable[[np.ndarray], Iterable[WorkingSet]],
        scanner: Any,
        penalty: Penalty,
        limit: int,
        overdue: Callable[[], bool],
    ) -> Scan | None: ...


class ScratchObjective:
    """The loss of a working set whose arrays are in scratch files. Implements SpilledObjective."""

    def __init__(self, owner: Owner) -> None:
        self._owner, self.rounding, self.passes = owner, owner.rounding, owner.banded_passes()
        self.blocks: list[Block] = []
        self.block_pairs = min(_BLOCK_PAIRS, owner.plan.capacity // _BLOCK_SHARE + 1)
        self._runs: list[tuple[list[Block], int]] = []  # each one's blocks, and the transitions that pad it

    def close(self) -> None:
        """The weights stay, for as long as anything refers to them."""
        self.passes.close()
        for block in self.blocks:
            block.keep("keys", "scale", "indptr", "positions", "w")

    def block(self, working: WorkingSet, w: np.ndarray) -> Block:
        block = ScratchBlock(len(working), self._owner.scratch)
        block["keys"], block["scale"], block["w"] = working.keys, working.scale, w
        block["indptr"], block["positions"] = working.indptr, working.positions
        return block

    def cut(self, working: WorkingSet, w: np.ndarray) -> Iterator[Block]:
        for low, high in itertools.pairwise(cuts(working.indptr, self.block_pairs)):
            yield self.block(working.columns(low, high), w[working.indptr[low] : working.indptr[high]])

    def map(self, task: Callable[[Block], Any], blocks: list[Block]) -> Iterable[Any]:
        # The passes' shares of memory are free while the solver steps. A thread may need 4 times a block's own.
        at_once = self._owner.plan.capacity // (8 * self.block_pairs)
        return self._owner.threads.map(task, blocks, max(at_once, 1))

    def select(self, blocks: list[Block]) -> None:
        self.passes.close()
        release_freed_memory()
        plan, runs, cost = self._owner.plan, list[list[Block]]([[]]), 0
        self.blocks, self._ends = blocks, np.zeros((2, len(blocks)), np.uint64)
        for number, block in enumerate(blocks):
            working = block.working
            self._ends[:, number] = working.keys[[0, -1]]
            cost += (own := plan.run_bytes(working))
            if cost > plan.spilled_share and runs[-1] and self._ends[1, number - 1] < TRANSITION:
                runs, cost = [*runs, []], own
            runs[-1].append(block)
        self._runs = []
        for run in runs:
            parts = [block.working for block in run]
            working = WorkingSet.joined(parts if run is runs[-1] and run else [*parts, self._owner.transitions()])
            self._runs.append((run, len(working) - sum(map(len, parts))))
            units, free = self._owner.describe(working)
            for block, part in _parts(run):
                block["units"], block["free"] = units[part], free[part]
            del parts, units, free
            self.passes.add_run(working)

    def _weights(self, name: str, number: int) -> np.ndarray:
        run, padding = self._runs[number]
        return np.concatenate([*(block[name] * _scale(block) for block in run), np.zeros(padding)])

    def evaluate(self, at: str, results: tuple[str, ...]) -> float:
        def add(number: int, order: int, sums: np.ndarray, first: bool) -> None:
            for block, part in _parts(self._runs[number][0]):
                own = sums[part] * _scale(block) ** (order + 1)
                block[results[order]] = own if first else own + block[results[order]]

        return self.passes.evaluate(functools.partial(self._weights, at), len(results), add)

    def scan(self, penalty: Penalty, limit: int, overdue: Callable[[], bool] = bool) -> Scan | None:
        def known(keys: np.ndarray) -> Iterator[WorkingSet]:
            overlapping = np.flatnonzero((self._ends[0] <= keys[-1]) & (self._ends[1] >= keys[0]))
            return (self.blocks[number].working for number in overlapping)

        release_freed_memory()
        self.passes.begin_scan(functools.partial(self._weights, "w"))
        return self._owner.scan_outside(known, self.passes, penalty, limit, overdue)

    def switch_to_float64(self) -> bool:
        if not self._owner.raise_precision():
            return False
        self.passes.close()
        earlier, self.passes = self.passes.bytes_read, self._owner.banded_passes()
        self.passes.bytes_read = earlier
        self.select(self.blocks)
        return True

    def weights(self) -> Iterator[WeightBlock]:
        for block in self.blocks:
            yield from self._owner.blocks(block.working, block["w"])


def _scale(block: Block) -> np.ndarray:
    return np.repeat(block["scale"], np.diff(block["indptr"]))


def _parts(run: list[Block]) -> Iterator[tuple[Block, slice]]:
    ends = itertools.pairwise(itertools.accumulate((block.size for block in run), initial=0))
    return zip(run, itertools.starmap(slice, ends), strict=True)
