"""A store of four rows. Training on it loads or compiles every kernel, so that the plan counts their memory."""

import itertools
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ooc.data.problem import Problem
from ooc.execution.threads import Threads
from ooc.losses.base import Loss
from ooc.methods.prox_qn.objective import StoreObjective
from ooc.methods.prox_qn.passes.lists import add_listed_gradient, add_listed_scores
from ooc.methods.prox_qn.passes.masks import add_masked_gradient, add_masked_scores
from ooc.methods.prox_qn.passes.pack import NO_VALUES
from ooc.methods.prox_qn.passes.shard import Shard
from ooc.methods.prox_qn.plan import Plan
from ooc.methods.prox_qn.working_set import Pairs, WorkingSet
from ooc.penalties.base import Penalty
from ooc.simd import LANES
from ooc_ingest.base.keys import EDGE
from ooc_ingest.store import Store
from ooc_ingest.store.merging import FeatureMarginals
from ooc_ingest.store.segment import Targets

_KEYS = np.arange(3, dtype=np.uint64)
_INDPTR = np.array([0, 2, 4, 6])
_ROWS = np.array([0, 1, 2, 3, 0, 2], np.uint32)


class TinyStore:
    """Offers the reading methods of both a Store and a Segment, and lists itself as its one segment."""

    rows, columns, nonzeros, has_values = 4, 3, 6, False

    def __init__(self, real: Store) -> None:
        self.segments, self.labels = [self], real.labels
        self._labels = np.array([0, 0, 1, 1], np.int32) % np.int32(len(self.labels))
        _load_store_kernels(real)

    def feature_marginals(self, max_columns: int) -> Iterator[FeatureMarginals]:
        twos = np.full(3, 2.0)
        yield FeatureMarginals(keys=_KEYS, count=twos, total=twos, l1=twos, squares=twos, maxabs=twos / 2)

    def label_sums(self, keys: np.ndarray) -> np.ndarray:
        return np.eye(3, len(self.labels))[keys]

    def targets(self) -> Targets:
        return Targets(np.arange(5), self._labels, None, np.array([0, 4]), np.ones(4, np.float32))

    def index(self, around: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        return _KEYS.copy(), _INDPTR.copy()

    def read(self, start: int, stop: int) -> tuple[np.ndarray, None]:
        return _ROWS[start:stop].copy(), None

    def gather(self, starts: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, None]:
        return np.concatenate([_ROWS[:0], *(_ROWS[slice(*ends)] for ends in zip(starts, stops, strict=True))]), None


def _load_store_kernels(real: Store) -> None:
    """Only a frequent column's sums by label are cached, so take both kinds."""
    for some in itertools.islice(real.feature_marginals(1 << 14), 1):
        real.label_sums(np.unique(some.keys[[some.count.argmin(), some.count.argmax()]]))
        real.segments[0].gather(np.zeros(1, np.int64), np.array([min(real.segments[0].nonzeros, 1)]))


def _load_masked_products(dtype: type) -> None:
    """Load the products that only a store without values uses."""
    numbers: np.ndarray = np.zeros((1, LANES), dtype)
    nothing = np.zeros((1, 0, 8), np.uint16), 0, np.zeros(LANES + 1, np.int64), np.zeros(0, np.uint32)
    add_masked_scores(*nothing, numbers[0], numbers)
    add_masked_gradient(*nothing, numbers[0], numbers)


@contextmanager
def warm_up_kernels(real: Store, loss: Loss, penalty: Penalty, dtype: type, scratch: Path) -> Iterator[StoreObjective]:
    """Run every pass on the tiny store, and lend its objective to a solver that has kernels of its own."""
    tiny: Any = TinyStore(real)
    problem, plan = Problem(loss), Plan.ample()
    shard = Shard(tiny.segments, problem, plan, Threads(1), scratch, dtype)
    with closing(StoreObjective(tiny, problem, penalty, lambda _: (shard, plan), dtype, scratch, 0)) as objective:
        transitions = objective.start([], penalty)[0]
        working = WorkingSet.of(Pairs.joined([transitions.pairs(), Pairs(_KEYS, np.ones(3), np.zeros(3, np.int32))]))[0]
        shard.select(working)
        shard.evaluate(np.zeros(len(working)), True)
        shard.begin_scan(np.zeros(len(working)))
        shard.gradient_block(_KEYS, 0, np.ones(len(_KEYS)))
        # A repack, and transitions too large for the scaled forward-backward.
        shard.narrow(transitions)
        shard.evaluate(1e3 * np.arange(len(transitions)), False)
        numbers: np.ndarray = np.zeros((1, LANES), dtype)
        if loss.width > loss.span:
            shard.begin_scan(np.zeros(len(transitions)))
            shard.gradient_block(_KEYS + np.uint64(EDGE), loss.span)
            # Label pairs can be lists at any label count.
            for product in (add_listed_scores, add_listed_gradient):
                product(
                    (np.zeros(3, np.uint32), _ROWS, NO_VALUES), (_INDPTR, np.zeros(0, np.int32), numbers[0]), numbers
                )
        if not any(segment.has_values for segment in real.segments):
            _load_masked_products(dtype)
        yield objective
