"""How the sampled solver spends a sparse plan's room."""

from dataclasses import dataclass

from ooc.methods.prox_qn.plan import Plan
from ooc.simd import LANES
from ooc_ingest.base.sizes import MB

TABLE_CELLS = 1 << 19  # the most in a table of dense columns by leaf
_PAIR_BYTES = 360  # as in the sparse plan, with a second point and the model's vectors
_THREAD_BYTES = 10 * MB  # a sample's nodes and entries, as they are listed
_LEAST_PAIRS = 50_000


@dataclass(frozen=True)
class SampledPlan:
    plan: Plan
    rows: int

    @property
    def _room(self) -> int:
        """The bytes for the working set and what can be spilled.

        A block of columns takes under half of `scan_floor`.
        """
        return self.plan.room - 32 * TABLE_CELLS - _THREAD_BYTES - 32 * self.rows - self.plan.scan_floor // 2

    @property
    def _least_scan(self) -> int:
        """An exact scan holds at least 16 nodes' residuals of every row, and their peaks."""
        return self.rows * 2 * LANES * self.plan.itemsize + 8 * MB

    @property
    def capacity(self) -> int:
        return (self._room - self._least_scan * 3 // 2) // _PAIR_BYTES

    @property
    def fits(self) -> bool:
        return self.capacity >= _LEAST_PAIRS

    def spare(self, pairs: int) -> int:
        """The bytes left beside so many pairs. The pack and the sample may hold a third."""
        return max(self._room - pairs * _PAIR_BYTES, 0)

    def at_once(self, pairs: int) -> int:
        """How many threads can work."""
        return self.plan.tiles_at_once(_THREAD_BYTES + 16 * pairs)
