"""A store of four rows. Training on it loads or compiles every kernel, so that the plan counts their memory."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from ingest.keys import TRANSITION
from ingest.store.merging import FeatureMarginals
from ingest.store.segment import Targets
from ooc.data.masks import add_masked_gradient, add_masked_scores
from ooc.simd import LANES

if TYPE_CHECKING:
    from ingest.store.reader import Store
    from ooc.data.shard import Shard
    from ooc.working_set import WorkingSet

_KEYS = np.arange(3, dtype=np.uint64)
_INDPTR = np.array([0, 2, 4, 6])
_ROWS = np.array([0, 1, 2, 3, 0, 2], np.uint32)


class TinyStore:
    """It is also its own only segment."""

    rows, columns, nonzeros, has_values = 4, 3, 6, False

    def __init__(self, real: Store) -> None:
        self.segments, self.labels = [self], real.labels
        self._labels = np.array([0, 0, 1, 1], np.int32) % np.int32(len(real.labels))
        # The real store's own kernels. Only a frequent column's sums by label are cached, so take both kinds.
        for some in itertools.islice(real.feature_marginals(1 << 14), 1):
            real.label_sums(np.unique(some.keys[[some.count.argmin(), some.count.argmax()]]))
            real.segments[0].gather(np.zeros(1, np.int64), np.array([min(real.segments[0].nonzeros, 1)]))

    def feature_marginals(self, max_columns: int) -> Iterator[FeatureMarginals]:
        twos = np.full(3, 2.0)
        yield FeatureMarginals(keys=_KEYS, count=twos, total=twos, l1=twos, squares=twos, maxabs=twos / 2)

    def label_sums(self, keys: np.ndarray) -> np.ndarray:
        return np.eye(3, len(self.labels))[keys]

    def targets(self) -> Targets:
        return Targets(np.arange(5), self._labels, None, np.array([0, 4]), np.ones(4, np.float32))

    def index(self) -> tuple[np.ndarray, np.ndarray]:
        return _KEYS.copy(), _INDPTR.copy()

    def read(self, start: int, stop: int) -> tuple[np.ndarray, None]:
        return _ROWS[start:stop].copy(), None

    def gather(self, starts: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, None]:
        return np.concatenate(
            [_ROWS[:0], *(_ROWS[start:stop] for start, stop in zip(starts, stops, strict=True))]
        ), None


def rehearse_rare_paths(real: Store, shard: Shard, working: WorkingSet) -> None:
    """Masked columns, a scan with bounds, a repack, and transitions too large for the scaled forward-backward."""
    if not any(segment.has_values for segment in real.segments):
        ends, columns = np.zeros(LANES + 1, np.int64), np.zeros(0, np.uint32)
        for product in (add_masked_scores, add_masked_gradient):
            numbers: np.ndarray = np.zeros((1, LANES), shard.dtype)
            product(np.zeros((1, 0, 8), np.uint16), 0, ends, columns, numbers[0], numbers)
    shard.begin_scan(np.zeros(len(working)))
    shard.gradient_block(_KEYS, 0, np.ones(len(_KEYS)))
    shard.end_scan()
    transitions = working.subset(working.pairs().keys >= TRANSITION)
    shard.narrow(transitions)
    shard.evaluate(1e3 * np.arange(len(transitions)), False)
