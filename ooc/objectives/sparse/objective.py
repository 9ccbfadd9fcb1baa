"""A store and a loss as the objective that the sparse solvers see."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Protocol

import numpy as np

from ooc.model.weights import WeightBlock
from ooc.objectives.problem import Problem
from ooc.objectives.sparse.plan import SLAB, Plan, slab_starts
from ooc.objectives.sparse.screening import Columns, ScreenedColumns
from ooc.objectives.sparse.violators import Violators, whole_columns
from ooc.objectives.spill import SpillBuffer
from ooc.penalties.base import Groups, Penalty
from ooc.simd import padded
from ooc.solvers.protocol import Evaluation, Scan
from ooc.solvers.sparse.working_set import Pairs, WorkingSet
from ooc_ingest.base.errors import BudgetError
from ooc_ingest.base.keys import CONSTANT, EDGE, TRANSITION
from ooc_ingest.store import Store

_WHOLE_GRADIENTS = 1 << 16  # numbers


class Runner(Protocol):
    """Runs passes over the whole store: a Shard here, or a shard on each of a cluster's workers."""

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
        self._use(dtype, *make_runner(dtype))

    def _use(self, dtype: type, runner: Runner, plan: Plan) -> None:
        self.dtype, self.runner, self.plan, self.capacity = dtype, runner, plan, plan.capacity
        self._spill.clear()
        self._spill.room = plan.screened_room
        block = plan.scan_columns(min(self.loss.width, SLAB) * np.dtype(dtype).itemsize)
        self._screened = ScreenedColumns(self.store, self.problem, self._penalty, block, self._spill)

    def close(self) -> None:
        self._spill.clear()
        self.runner.close()

    @property
    def bytes_read(self) -> int:
        return self._earlier_bytes + self.runner.bytes_read

    def rounding(self, loss: float) -> float:
        return float(np.finfo(self.dtype).eps) * (self._mass / 8 + loss) + 1e-14 * loss

    def switch_to_float64(self) -> bool:
        if not self._may_switch:
            return False
        self._may_switch = False
        self.runner.close()
        with contextlib.suppress(BudgetError):
            runner, plan = self._make_runner(np.float64)
            if plan.capacity >= len(self._working):
                self._earlier_bytes = self.bytes_read
                self._use(np.float64, runner, plan)
        self.runner.select(self._working)
        return self.dtype is np.float64

    def select(self, working: WorkingSet) -> None:
        self._adopt(working)
        self.runner.select(working)

    def narrow(self, working: WorkingSet) -> None:
        self._adopt(working)
        self.runner.narrow(working)

    def _adopt(self, working: WorkingSet) -> None:
        self._working, self._scale = working, np.repeat(working.scale, working.sizes)
        self.units = np.repeat(self._screened.look_up("unit", working.keys), working.sizes)
        free = (working.keys == CONSTANT) & (self.problem.constant == "intercept")
        self.groups = Groups(working.indptr, np.repeat(free, working.sizes))

    def evaluate(self, w: np.ndarray, curvature: bool = False) -> Evaluation:
        loss, sums = self.runner.evaluate(w * self._scale, curvature)
        sums *= self._scale
        return Evaluation(loss, sums[0], sums[1] * self._scale if curvature else None)

    def scan(self, w: np.ndarray, penalty: Penalty, limit: int, overdue: Callable[[], bool] = bool) -> Scan | None:
        violators, known = Violators(self.loss, penalty, limit), self._working.pairs()
        self.runner.begin_scan(w * self._scale)
        for columns, first in self._scan_blocks(penalty, violators):
            if overdue():
                self.runner.end_scan()
                return None
            self._scan_block(columns, first, known, violators)
        self.runner.end_scan()
        return violators.result()

    def _scan_blocks(self, penalty: Penalty, violators: Violators) -> Iterator[tuple[Columns, int]]:
        """Each block of columns, with the first position of each of its slabs."""
        if penalty.grouped:  # a group's norm needs all of its slabs
            for columns in self._candidates(penalty):
                yield from ((columns, first) for first in slab_starts(self.loss, columns.keys[0]))
                violators.finish(columns)
        else:  # each slab's residuals are computed once
            for first in (*slab_starts(self.loss, 0), *slab_starts(self.loss, EDGE)):
                yield from ((some, first) for some in self._screened if first in slab_starts(self.loss, some.keys[0]))

    def _scan_block(self, columns: Columns, first: int, known: Pairs, violators: Violators) -> None:
        gradient = self.runner.gradient_block(columns.keys, first, violators.floors(columns))
        own = known.take(np.flatnonzero((known.positions >= first) & (known.positions < first + gradient.shape[1])))
        own = own.take((own.keys >= columns.keys[0]) & (own.keys <= columns.keys[-1]))
        rows = np.searchsorted(columns.keys, own.keys)
        found = columns.keys[rows] == own.keys
        violators.add(columns, first, gradient, (rows * gradient.shape[1] + own.positions - first)[found])

    def _candidates(self, penalty: Penalty) -> Iterator[Columns]:
        """Columns that may violate a group penalty. One that isn't fused needs whole gradients, so it gets few."""
        for block in self._screened:
            columns = self.runner.candidates(block, penalty)
            step = len(block.keys) if penalty.fused else max(_WHOLE_GRADIENTS // self.loss.width, 1)
            yield from (columns.take(slice(at, at + step)) for at in range(0, len(columns.keys), step))

    def first_pairs(self, penalty: Penalty, limit: int) -> Pairs:
        """The strongest violators at zero among the longest columns, from the cached sums by label."""
        longest: list[Columns] = []
        most = min(limit, max((1 << 23) // self.loss.span, self.rows // 4))  # about the work of a few evaluations
        for columns in self._screened:
            if columns.keys[0] < EDGE:
                both = Columns.joined([*longest, columns])
                longest = [both.take(_largest(both.length, most))]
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
        """A first working set and point: every transition and intercept, and a model's largest live weights."""
        pairs, values, intercept = Pairs.none(), np.zeros(0), (Pairs.none(), np.zeros(0))
        for block in blocks:
            scale = self._screened.look_up("scale", block.keys)
            scale[block.keys >= TRANSITION + self.loss.transition_rows] = 0
            keys, scale = (np.repeat(array, np.diff(block.indptr)) for array in (block.keys, scale))
            live = np.flatnonzero(scale)
            positions = self.loss.from_model(keys[live], block.outputs[live].astype(np.int32)).astype(np.int32)
            found = Pairs(keys[live], scale[live], positions), block.values[live] / scale[live]
            if self.problem.constant == "intercept" and np.array_equal(block.keys, [CONSTANT]):
                intercept = found
                continue
            pairs, values = Pairs.joined([pairs, found[0]]), np.concatenate([values, found[1]])
            if len(values) > self.capacity // 2:
                largest = np.argpartition(-np.abs(values), self.capacity // 2)[: self.capacity // 2]
                pairs, values = pairs.take(largest), values[largest]
        rest = [self._transitions()]
        if penalty.grouped:
            pairs, values = self._fitting_columns(pairs, values)
            rest.append(whole_columns(self.loss, pairs.take(np.flatnonzero(pairs.keys < TRANSITION))))
        working, places = WorkingSet.of(Pairs.joined([pairs, intercept[0], *rest]))
        values = np.concatenate([values, intercept[1]])
        return working, np.bincount(places[: len(values)], values, len(working)).astype(np.float64)

    def _fitting_columns(self, pairs: Pairs, values: np.ndarray) -> tuple[Pairs, np.ndarray]:
        keys, columns = np.unique(pairs.keys, return_inverse=True)
        order = np.argsort(-np.bincount(columns, values**2))
        sizes = np.where((keys >= EDGE) & (keys < TRANSITION), self.loss.outputs**2, self.loss.outputs)
        kept = np.isin(columns, order[np.cumsum(sizes[order]) <= self.capacity * 3 // 4])
        return pairs.take(kept), values[kept]

    def _transitions(self) -> Pairs:
        previous, labels = np.divmod(np.arange(self.loss.transition_rows * self.loss.outputs), self.loss.outputs)
        return Pairs(previous.astype(np.uint64) + np.uint64(TRANSITION), np.ones(len(labels)), labels.astype(np.int32))

    def blocks(self, working: WorkingSet, w: np.ndarray) -> Iterator[WeightBlock]:
        support = working.subset(w != 0)
        if len(support):
            keys, scale, positions = support.pairs()
            outputs = self.loss.to_model(keys, positions).astype(np.uint32)
            yield WeightBlock(support.keys, support.indptr, outputs, w[w != 0] * scale)


def _largest(sizes: np.ndarray, count: int) -> np.ndarray:
    """A mask of the `count` largest. Of equal ones, the first are taken."""
    if not 0 < count < len(sizes):
        return np.full(len(sizes), count > 0)
    least = np.partition(sizes, -count)[-count]
    chosen = sizes > least
    chosen[np.flatnonzero(sizes == least)[: count - chosen.sum()]] = True
    return chosen
