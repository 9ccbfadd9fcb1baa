"""A store and a loss as the objective that the sparse solvers see."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from ooc.data.problem import Problem
from ooc.data.spill import SpillBuffer
from ooc.execution.threads import Threads
from ooc.methods.prox_qn.blocks import Block
from ooc.methods.prox_qn.plan import SLAB, Plan, slab_starts
from ooc.methods.prox_qn.protocol import Evaluation, Scan, SpilledObjective
from ooc.methods.prox_qn.scan.screening import Columns, ScreenedColumns
from ooc.methods.prox_qn.scan.violators import Violators, largest_mask
from ooc.methods.prox_qn.spilled.bands import BandedPasses
from ooc.methods.prox_qn.spilled.objective import ScratchObjective
from ooc.methods.prox_qn.start import scaled_weights
from ooc.methods.prox_qn.working_set import Pairs, WorkingSet
from ooc.model.weights import WeightBlock
from ooc.penalties.base import Groups, Penalty
from ooc.simd import padded
from ooc_ingest.base.errors import BudgetError
from ooc_ingest.base.keys import CONSTANT, EDGE, TRANSITION
from ooc_ingest.base.system import release_freed_memory
from ooc_ingest.store import Store

_WHOLE_GRADIENTS = 1 << 16  # numbers


class Runner(Protocol):
    """Runs passes over the whole store: a Shard here, or a shard on each of a cluster's workers."""

    threads: Threads  # of this process

    @property
    def bytes_read(self) -> int: ...
    def select(self, working: WorkingSet) -> None: ...
    def narrow(self, working: WorkingSet) -> None: ...
    def evaluate(self, w: np.ndarray, curvature: bool) -> tuple[float, np.ndarray]: ...
    def begin_scan(self, w: np.ndarray) -> None: ...
    def gradient_block(self, keys: np.ndarray, first: int, floors: np.ndarray | None = None) -> np.ndarray: ...
    def candidates(self, columns: Columns, penalty: Penalty) -> Columns: ...
    def end_scan(self) -> None: ...
    def close(self) -> None: ...


class StoreObjective:
    """Implements SparseObjective. Column scales are applied here, to weights and gradients, never to the data."""

    def __init__(
        self,
        store: Store,
        problem: Problem,
        penalty: Penalty,
        make_runner: Callable[[type], tuple[Runner, Plan]],
        dtype: type,
        scratch: Path,
        mass: float,
    ) -> None:
        """`mass` is the rows' total weight. Columns are screened for `penalty`, which serves any stronger one too."""
        self.store, self.problem, self.loss, self._penalty = store, problem, problem.loss, penalty
        self._make_runner, self._mass, self._spill = make_runner, mass, SpillBuffer(scratch, 0)
        self.group_size, self.rows = self.loss.width, store.rows
        self._may_switch, self._earlier_bytes = dtype is not np.float64, 0
        self.scratch = scratch
        self.spilled: ScratchObjective | None = None
        self._use(dtype, *make_runner(dtype))

    def _use(self, dtype: type, runner: Runner, plan: Plan) -> None:
        self.dtype, self.runner, self.plan, self.capacity = dtype, runner, plan, plan.capacity
        self.threads = runner.threads
        self._spill.clear()
        self._spill.room = plan.screened_room
        block = plan.scan_columns(min(self.loss.width, SLAB) * np.dtype(dtype).itemsize)
        self._screened = ScreenedColumns(self.store, self.problem, self._penalty, block, self._spill)

    def close(self) -> None:
        self._spill.clear()
        self.runner.close()
        if self.spilled is not None:
            self.spilled.close()

    @property
    def bytes_read(self) -> int:
        return self._earlier_bytes + self.runner.bytes_read + (self.spilled.passes.bytes_read if self.spilled else 0)

    def rounding(self, loss: float) -> float:
        return float(np.finfo(self.dtype).eps) * (self._mass / 8 + loss) + 1e-14 * loss

    def map(self, task: Callable[[Block], Any], blocks: list[Block]) -> Iterable[Any]:
        return self.threads.map(task, blocks, self.plan.tiles_at_once(100 * blocks[0].size))

    def room(self, working: WorkingSet) -> int:
        return self.plan.pairs_left(working)

    def switch_to_float64(self) -> bool:
        if not self._may_switch:
            return False
        raised = self.raise_precision()
        self.runner.select(self._working)
        return raised

    def raise_precision(self) -> bool:
        """Plan for float64, if that has not been tried and it fits. The runner is left without a working set."""
        if not self._may_switch:
            return False
        self._may_switch = False
        self.runner.close()
        with contextlib.suppress(BudgetError):
            runner, plan = self._make_runner(np.float64)
            if self._fits(runner, plan):
                self._earlier_bytes += self.runner.bytes_read
                self._use(np.float64, runner, plan)
        return self.dtype is np.float64

    def _fits(self, runner: Runner, plan: Plan) -> bool:
        return plan.pairs_left(self._working) >= 0

    def banded_passes(self) -> BandedPasses:
        """Replace the runner by passes that read a working set on scratch. They run here, even on a cluster."""
        self.runner.close()
        return BandedPasses(self.store.segments, self.problem, self.plan, self.threads, self.scratch, self.dtype)

    def spill(self, working: WorkingSet, w: np.ndarray) -> SpilledObjective:
        if self.spilled is None:
            self._adopt(self.transitions())  # frees the last set's arrays
            self.spilled = ScratchObjective(self)
        self.spilled.blocks += self.spilled.cut(working, w)
        return self.spilled

    def select(self, working: WorkingSet) -> None:
        self._adopt(working)
        self.runner.select(working)
        self._release()

    def narrow(self, working: WorkingSet) -> None:
        self._adopt(working)
        self.runner.narrow(working)

    def _release(self) -> None:
        """Large arrays of ever new sizes leave holes in the heap."""
        if len(self._working) > self.capacity // 8:
            release_freed_memory()

    def _adopt(self, working: WorkingSet) -> None:
        self._working, self._scale = working, np.repeat(working.scale, working.sizes)
        self.units, free = self.describe(working)
        self.groups = Groups(working.indptr, free)

    def describe(self, working: WorkingSet) -> tuple[np.ndarray, np.ndarray]:
        """Each pair's unit, and whether it is unpenalised."""
        units = self._screened.look_up("unit", working.keys).astype(np.float32)
        free = (working.keys == CONSTANT) & (self.problem.constant == "intercept")
        return np.repeat(units, working.sizes), np.repeat(free, working.sizes)

    def evaluate(self, w: np.ndarray, curvature: bool = False) -> Evaluation:
        loss, sums = self.runner.evaluate(w * self._scale, curvature)
        if curvature:  # in arrays of their own, as they are freed at different times
            return Evaluation(loss, sums[0] * self._scale, sums[1] * self._scale * self._scale)
        sums *= self._scale
        return Evaluation(loss, sums[0], None)

    def scan(self, w: np.ndarray, penalty: Penalty, limit: int, overdue: Callable[[], bool] = bool) -> Scan | None:
        self._release()
        self.runner.begin_scan(w * self._scale)
        return self.scan_outside(lambda _: [self._working], self.runner, penalty, limit, overdue)

    def scan_outside(
        self,
        known: Callable[[np.ndarray], Iterable[WorkingSet]],
        scanner: Runner | BandedPasses,
        penalty: Penalty,
        limit: int,
        overdue: Callable[[], bool],
    ) -> Scan | None:
        """Finish the scan that `scanner` has begun. `known` gives the working set's parts that may have some keys."""
        violators = Violators(self.loss, penalty, limit)
        for columns, first in self._scan_blocks(scanner, penalty, violators):
            if overdue():
                scanner.end_scan()
                return None
            gradient = scanner.gradient_block(columns.keys, first, violators.floors(columns))
            violators.add_outside(columns, first, gradient, known(columns.keys))
            del gradient
        scanner.end_scan()
        return violators.result()

    def _scan_blocks(
        self, scanner: Runner | BandedPasses, penalty: Penalty, violators: Violators
    ) -> Iterator[tuple[Columns, int]]:
        """Each block of columns, with the first position of each of its slabs."""
        if penalty.grouped:  # a group's norm needs all of its slabs
            for columns in self._candidates(scanner, penalty):
                yield from ((columns, first) for first in slab_starts(self.loss, columns.keys[0]))
                violators.finish(columns)
        else:  # each slab's residuals are computed once
            for first in (*slab_starts(self.loss, 0), *slab_starts(self.loss, EDGE)):
                yield from ((some, first) for some in self._screened if first in slab_starts(self.loss, some.keys[0]))

    def _candidates(self, scanner: Runner | BandedPasses, penalty: Penalty) -> Iterator[Columns]:
        """Columns that may violate a group penalty. One that isn't fused needs whole gradients, so it gets few."""
        for block in self._screened:
            columns = scanner.candidates(block, penalty)
            step = len(block.keys) if penalty.fused else max(_WHOLE_GRADIENTS // self.loss.width, 1)
            yield from (columns.take(slice(at, at + step)) for at in range(0, len(columns.keys), step))

    def first_pairs(self, penalty: Penalty, limit: int) -> Pairs:
        """The strongest violators at zero among the longest columns, from the cached sums by label."""
        longest: list[Columns] = []
        most = min(limit, max((1 << 23) // self.loss.span, self.rows // 4))  # about the work of a few evaluations
        for columns in self._screened:
            if columns.keys[0] < EDGE:
                both = Columns.joined([*longest, columns])
                longest = [both.take(largest_mask(both.length, most))]
        violators = Violators(self.loss, penalty, limit)
        step = max((1 << 18 if penalty.fused else _WHOLE_GRADIENTS) // self.loss.span, 1)
        for start in range(0, len(longest[0].keys) if longest else 0, step):
            columns = longest[0].take(slice(start, start + step))
            sums = self.store.label_sums(columns.keys)
            if self.problem.label_weights is not None:
                sums *= self.problem.label_weights
            gradient: np.ndarray = np.zeros((len(sums), padded(self.loss.outputs)), self.dtype)
            gradient[:, : self.loss.outputs] = self.loss.gradient_at_zero(sums)
            violators.add(columns, 0, gradient, np.zeros(0, np.int64))
            violators.finish(columns)
        return violators.result().entering

    def start(self, blocks: Iterable[WeightBlock], penalty: Penalty) -> tuple[WorkingSet, np.ndarray]:
        """A first working set and point: every transition and intercept, and a model's live weights.

        If those are too many for memory they are `spilled`, and the result is only the transitions at zero.
        """
        parts, count, intercept = [], 0, self.problem.constant == "intercept"
        for part in scaled_weights(blocks, self.loss, self._screened, self.transitions(), penalty.grouped, intercept):
            parts.append(part)
            count += len(part[1])
            if count > self.capacity * 3 // 4:
                for working, w in parts:
                    self.spill(working, w)
                parts = []
        parts.sort(key=lambda part: part[0].keys[:1].tolist())
        if self.spilled is not None:
            self.spilled.blocks.sort(key=lambda block: block["keys"][0])
            return self._working, np.zeros(len(self._working))
        return WorkingSet.joined([working for working, _ in parts]), np.concatenate([w for _, w in parts])

    def transitions(self) -> WorkingSet:
        previous, labels = np.divmod(np.arange(self.loss.transition_rows * self.loss.outputs), self.loss.outputs)
        keys = previous.astype(np.uint64) + np.uint64(TRANSITION)
        return WorkingSet.of(Pairs(keys, np.ones(len(labels)), labels.astype(np.int32)))[0]

    def blocks(self, working: WorkingSet, w: np.ndarray) -> Iterator[WeightBlock]:
        support = working.subset(w != 0)
        if len(support):
            keys, scale, positions = support.pairs()
            outputs = self.loss.to_model(keys, positions).astype(np.uint32)
            yield WeightBlock(support.keys, support.indptr, outputs, w[w != 0] * scale)
