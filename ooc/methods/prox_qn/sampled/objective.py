"""A softmax over many leaves as the objective that the sampled solver sees."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ooc.data.spill import SpillBuffer
from ooc.methods.prox_qn.descent import Point
from ooc.methods.prox_qn.objective import StoreObjective
from ooc.methods.prox_qn.plan import Plan
from ooc.methods.prox_qn.protocol import Evaluation, Scan
from ooc.methods.prox_qn.sampled.candidates import Candidates
from ooc.methods.prox_qn.sampled.estimated_scan import estimated_scan
from ooc.methods.prox_qn.sampled.exact_scan import exact_scan
from ooc.methods.prox_qn.sampled.model import CorrectedModel
from ooc.methods.prox_qn.sampled.softmax import SampledSoftmax
from ooc.methods.prox_qn.working_set import Pairs, WorkingSet
from ooc.penalties.base import Penalty
from ooc_ingest.base.system import release_freed_memory


class LeafObjective(StoreObjective):
    """Implements SampledObjective, on a LeafShard."""

    runner: Any
    _evaluated: tuple = ()  # the support and its weights at the last evaluation

    def room(self, working: WorkingSet) -> int:
        return self.runner.plan.capacity - len(working)

    def raise_precision(self) -> bool:
        self._evaluated = ()
        return super().raise_precision()

    def _fits(self, runner: Any, plan: Plan) -> bool:
        return runner.plan.capacity >= len(self._working)

    def select(self, working: WorkingSet) -> None:
        self._evaluated = ()
        super().select(working)

    def evaluate(self, w: np.ndarray, curvature: bool = False) -> Evaluation:
        loss, gradient = self.runner.evaluate(w * self._scale)
        self._evaluated = (w[w != 0],)
        return Evaluation(loss, gradient * self._scale, None)

    def _stand_at(self, w: np.ndarray) -> None:
        """The shard's sample and its log Z must be of this point. A line search may have ended elsewhere."""
        if not self._evaluated or not np.array_equal(self._evaluated[0], w[w != 0]):
            self.evaluate(w)

    def spare(self, entering: int = 0) -> SpillBuffer:
        """The memory that is left, while a scan keeps up to `entering` violators."""
        release_freed_memory()
        room = self.runner.plan.spare(len(self._working) + entering * 2 // 3) - self.runner.spill.held_bytes
        return SpillBuffer(self.scratch, max(room, 0))

    def model(self, point: Point, damping: float) -> CorrectedModel:
        self._stand_at(point.w)
        softmax = SampledSoftmax(self.runner, self._working, self.spare())
        return CorrectedModel(softmax, point, self._scale, damping, self._propose)

    def scan(self, w: np.ndarray, penalty: Penalty, limit: int, overdue: Callable[[], bool] = bool) -> Scan | None:
        self._stand_at(w)
        candidates = Candidates(self._working, penalty, limit)
        ended = exact_scan(self.runner, w * self._scale, self._screened, candidates, self.spare(limit), overdue)
        return candidates.result() if ended else None

    def _propose(self, softmax: SampledSoftmax, change: np.ndarray, candidates: Candidates) -> Pairs:
        sums = [self.runner.spill.put([part]) for part in softmax.residual_sums(change)]
        softmax.close()
        spill = self.spare(candidates.limit)
        try:
            estimated_scan(self.runner, sums, self._screened, candidates, spill)
        finally:
            spill.clear()
            for record in sums:
                self.runner.spill.drop(record)
        return candidates.result().entering
