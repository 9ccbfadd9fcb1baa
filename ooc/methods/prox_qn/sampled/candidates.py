"""The strongest violators of a stream of single gradients, and a summary of the rest."""

from typing import NamedTuple

import numpy as np

from ooc.methods.prox_qn.protocol import Scan
from ooc.methods.prox_qn.scan.screening import Columns
from ooc.methods.prox_qn.scan.violators import NEAR, largest_mask, signatures_of, unseen
from ooc.methods.prox_qn.working_set import Pairs, WorkingSet
from ooc.penalties.base import Outside, Penalty

_AT_ONCE = 1 << 15  # gradients; each takes 200 bytes while it is ranked


class Gradients(NamedTuple):
    columns: np.ndarray  # places in a Columns
    positions: np.ndarray  # int32
    values: np.ndarray  # unscaled

    def take(self, which: np.ndarray | slice) -> "Gradients":
        return Gradients(*(array[which] for array in self))


class Candidates:
    """Ranked as in `Violators`, which takes whole blocks."""

    def __init__(self, working: WorkingSet, penalty: Penalty, limit: int) -> None:
        self.working, self.penalty, self.limit = working, penalty, limit
        self._codes = np.repeat(np.arange(len(working.keys)), working.sizes) << 32 | working.positions
        self._parts = [(Pairs.none(), np.zeros(0), np.zeros(0), np.zeros(0, np.uint64))]  # rank, excess and signature
        self._known = [np.zeros(0, np.uint64)]
        self._count, self._least_rank, self._largest, self._squares = 0, -np.inf, 0.0, 0.0

    def floors(self, columns: Columns, ranked: bool = False) -> np.ndarray:
        """The size of unscaled gradient up to which an entry makes no difference, or with `ranked`, can't be chosen."""
        l1, rank = self.penalty.l1, self._least_rank if ranked else -np.inf
        return (l1 + rank * columns.length if rank > 0 else max(NEAR * l1, l1 + rank)) / columns.scale

    def add(self, columns: Columns, found: Gradients) -> None:
        for start in range(0, len(found.values), _AT_ONCE):
            self._add(columns, found.take(slice(start, start + _AT_ONCE)))

    def _add(self, columns: Columns, found: Gradients) -> None:
        keys, scale, length, _ = columns.take(found.columns)
        size = np.abs(found.values) * scale
        signatures = signatures_of(found.values, scale, length, found.positions)
        known = self._is_known(keys, found.positions)
        self._known.append(signatures[known])
        excess = np.maximum(size - self.penalty.l1, 0)
        ranks = np.where(excess > 0, excess / length, size - self.penalty.l1)
        self._leave_out(excess[~known & (ranks <= self._least_rank)])
        kept = np.flatnonzero(~known & (ranks > self._least_rank))
        self._parts.append(
            (Pairs(keys, scale, found.positions).take(kept), ranks[kept], excess[kept], signatures[kept])
        )
        self._count += len(kept)
        if self._count > 3 * self.limit // 2:
            self._cut()

    def _is_known(self, keys: np.ndarray, positions: np.ndarray) -> np.ndarray:
        if not len(self._codes):
            return np.zeros(len(keys), np.bool_)
        columns = np.minimum(np.searchsorted(self.working.keys, keys), len(self.working.keys) - 1)
        codes = columns << 32 | positions
        return (self.working.keys[columns] == keys) & (
            self._codes.take(self._codes.searchsorted(codes), mode="clip") == codes
        )

    def _leave_out(self, excess: np.ndarray) -> None:
        self._largest, self._squares = excess.max(initial=self._largest), self._squares + excess @ excess

    def _cut(self) -> Pairs:
        pairs, *rest = zip(*self._parts, strict=True)
        ranks, excess, signatures = map(np.concatenate, rest)
        wanted = np.ones(len(ranks), np.bool_)
        if not self.penalty.l2:  # one of two equal columns does the work of both
            self._known = [known := np.concatenate(self._known)]
            wanted = unseen(signatures, known)
        chosen = largest_mask(own := ranks[wanted], self.limit)
        if not chosen.all():
            self._least_rank = float(own[~chosen].max())
            wanted[np.flatnonzero(wanted)[~chosen]] = False
        self._leave_out(excess[~wanted])
        kept = np.flatnonzero(wanted)
        self._parts = [(Pairs.joined(list(pairs)).take(kept), ranks[kept], excess[kept], signatures[kept])]
        self._count = len(kept)
        return self._parts[0][0]

    def result(self) -> Scan:
        return Scan(self._cut(), Outside(1 + float(self._largest) / self.penalty.l1, float(self._squares)))
