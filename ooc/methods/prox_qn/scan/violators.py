"""Keeping the strongest violators of a stream of gradient blocks, and a summary of the rest."""

from collections.abc import Iterable

import numpy as np

from ooc.losses.base import Loss
from ooc.methods.prox_qn.protocol import Scan
from ooc.methods.prox_qn.scan.screening import Columns
from ooc.methods.prox_qn.working_set import Pairs, WorkingSet
from ooc.penalties.base import Groups, Outside, Penalty
from ooc.simd import LANES, absolute, largest, load
from ooc_ingest.base.jit import kernel
from ooc_ingest.base.keys import EDGE, TRANSITION

NEAR = 0.95  # a gradient within this share of the penalty is likely to pass it before the next scan
_BATCH = 1 << 16  # cells that are listed at once


def column_positions(loss: Loss, key: int) -> np.ndarray:
    """Every position that a column has weights for."""
    positions = np.arange(*((0, loss.span) if key < EDGE else (loss.span, loss.width)), dtype=np.int32)
    return positions[positions % loss.span < loss.outputs]


def column_sizes(loss: Loss, keys: np.ndarray) -> np.ndarray:
    """How many weights each of these columns has in all."""
    return np.where((keys >= EDGE) & (keys < TRANSITION), loss.outputs**2, loss.outputs)


def largest_mask(sizes: np.ndarray, count: int) -> np.ndarray:
    """A mask of the `count` largest. Of equal ones, the first are taken."""
    if not 0 < count < len(sizes):
        return np.full(len(sizes), count > 0)
    least = np.partition(sizes, -count)[-count]
    chosen = sizes > least
    chosen[np.flatnonzero(sizes == least)[: count - chosen.sum()]] = True
    return chosen


class Violators:
    """Under a group penalty a violator is a whole column; otherwise it is one weight.

    Give it each block of columns as: `add` for each slab of positions, then `finish`.
    """

    def __init__(self, loss: Loss, penalty: Penalty, limit: int) -> None:
        self.loss, self.penalty, self.limit = loss, penalty, limit
        self._parts: list[tuple[Pairs, np.ndarray, np.ndarray]] = []  # with each one's rank and excess
        self._count = 0
        self._least_rank = -np.inf
        self._rest = np.zeros(2)  # the largest excess / radius of those left out, and their sum of squared excesses
        self._norms: np.ndarray | None = None  # [columns, 2]: sum and sum of squares of |gradient| beyond l1
        self._slabs: list[np.ndarray] = []  # the scaled gradient itself, if the penalty isn't fused

    def floors(self, columns: Columns) -> np.ndarray:
        """The size of unscaled gradient up to which an entry makes no difference."""
        return self.penalty.l1 * (self.penalty.fused if self.penalty.grouped else NEAR) / columns.scale

    def add_outside(self, columns: Columns, first: int, gradient: np.ndarray, known: Iterable[WorkingSet]) -> None:
        """Like `add`, but the working set comes in parts, in key order."""
        whole, done, cells = self.penalty.grouped or self.penalty.l2, 0, np.zeros(0, np.int64)
        for number, working in enumerate(known):
            if number and not whole:  # equal columns are known by their cells, so each part has its own `add`
                stop = int(np.searchsorted(columns.keys, working.keys[0]))
                self.add(columns.take(slice(done, stop)), first, gradient[done:stop], cells)
                done = stop
            cells = _cells(working, columns.keys[done:], first, gradient.shape[1])
            if whole:
                gradient.reshape(-1)[cells] = 0
        self.add(columns.take(slice(done, None)), first, gradient[done:], cells[: 0 if whole else None])

    def add(self, columns: Columns, first: int, gradient: np.ndarray, known: np.ndarray) -> None:
        """`gradient` is [columns, a multiple of 16], unscaled. Its cells `known` are in the working set already."""
        seen = _signatures(columns, gradient, known)
        gradient.reshape(-1)[known] = 0
        if not self.penalty.fused:
            return self._slabs.append(gradient * columns.scale[:, None])
        if self.penalty.grouped:
            if self._norms is None:
                self._norms = np.zeros((len(gradient), 2))
            _add_norms(gradient, columns.scale, self.penalty.l1, self._norms)
            return
        column, room = 0, min(max(self.limit, 4096), _BATCH) + gradient.shape[1]
        while column < len(gradient):
            cells, ranks, excess = np.empty(room, np.int64), np.empty(room), np.empty(room)
            bars = float(self.penalty.l1), self._least_rank
            column, count = _collect(gradient, columns, column, bars, self._rest, (cells, ranks, excess))
            cells, ranks, excess = cells[:count], ranks[:count], excess[:count]
            fresh = np.ones(count, np.bool_)
            if not self.penalty.l2:
                # Under L1 alone one of two equal columns does the work of both. The other, known by its equal length
                # and gradient, stays out; if they only seemed equal, a later scan tells them apart.
                fresh = unseen(signatures := _signatures(columns, gradient, cells), seen)
                seen = np.append(seen, signatures[fresh])
                self._leave_out(excess[~fresh], 1)
            found, lanes = np.divmod(cells[fresh], gradient.shape[1])
            pairs = Pairs(columns.keys[found], columns.scale[found], (lanes + first).astype(np.int32))
            self._keep(pairs, ranks[fresh], excess[fresh])

    def finish(self, columns: Columns) -> None:
        if self._slabs:
            positions = column_positions(self.loss, columns.keys[0])
            gradient, self._slabs = np.hstack(self._slabs)[:, positions - positions[0]], []
            left = self.penalty.excess(gradient.ravel(), Groups.even(*gradient.shape))
            near = excess = np.linalg.norm(left.reshape(gradient.shape), axis=1)
        elif self._norms is not None:
            # Exact in sign for group or linf alone; with both, it may call a column a violator that isn't.
            size, length, self._norms = np.maximum(self._norms[:, 0], 1e-200), np.sqrt(self._norms[:, 1]), None
            group, linf = self.penalty.group, self.penalty.linf
            near, excess = (length * (1 - share * linf / size) - share * group for share in (NEAR, 1))
        else:
            return
        found = np.flatnonzero(near > 0)
        pairs = Pairs(columns.keys[found], columns.scale[found], np.zeros(len(found), np.int32))
        self._keep(pairs, excess[found], np.maximum(excess[found], 0))

    def _sizes(self, keys: np.ndarray) -> np.ndarray:
        if not self.penalty.grouped:
            return np.ones(len(keys), np.int64)
        return column_sizes(self.loss, keys)

    def _keep(self, pairs: Pairs, ranks: np.ndarray, excess: np.ndarray) -> None:
        self._parts.append((pairs, ranks, excess))
        self._count += int(self._sizes(pairs.keys).sum())
        if 2 * self._count > 3 * self.limit:
            self._cut()

    def _cut(self) -> Pairs:
        pairs = Pairs.joined([part[0] for part in self._parts])
        ranks, excess = (np.concatenate([np.zeros(0), *(part[at] for part in self._parts)]) for at in (1, 2))
        self._parts, sizes = [], self._sizes(pairs.keys) if self.penalty.grouped else None
        if sizes is None:
            kept = largest_mask(ranks, self.limit)
        else:
            order, kept = np.argsort(-ranks, kind="stable"), np.zeros(len(ranks), np.bool_)
            kept[order[np.cumsum(sizes[order]) <= self.limit]] = True
        if not kept.all():
            self._least_rank = float(ranks[~kept].max())
            self._leave_out(excess[~kept], 1 if sizes is None else sizes[~kept])
        ranks, excess = ranks[kept], excess[kept]
        self._parts = [(pairs.take(kept), ranks, excess)]
        self._count = len(ranks) if sizes is None else int(sizes[kept].sum())
        return self._parts[0][0]

    def _leave_out(self, excess: np.ndarray, sizes: np.ndarray | int) -> None:
        self._rest[0] = (excess / self.penalty.radius(sizes)).max(initial=self._rest[0])
        self._rest[1] += excess @ excess

    def result(self) -> Scan:
        pairs = self._cut()
        if self.penalty.grouped:
            pairs = whole_columns(self.loss, pairs)
        return Scan(pairs, Outside(1 + float(self._rest[0]), float(self._rest[1])))


def _cells(working: WorkingSet, keys: np.ndarray, first: int, width: int) -> np.ndarray:
    """Where a working set's pairs are in a gradient [keys, width] whose positions start at `first`."""
    if not len(keys):
        return np.zeros(0, np.int64)
    own = working.columns(int(working.keys.searchsorted(keys[0])), int(working.keys.searchsorted(keys[-1], "right")))
    places = np.flatnonzero((own.positions >= first) & (own.positions < first + width))
    wanted = own.keys[np.searchsorted(own.indptr, places, "right") - 1]
    rows = np.searchsorted(keys, wanted)
    return (rows * width + own.positions[places] - first)[keys[rows] == wanted]


def signatures_of(gradient: np.ndarray, scale: np.ndarray, length: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """A hash of each weight's position, column's length and scaled gradient, without the bits that rounding moves."""
    noise = 32 if gradient.itemsize == 4 else 8
    size = (np.abs(gradient * scale).view(np.uint64) + (1 << (noise - 1))) >> noise
    mixed = (size * np.uint64(0x9E3779B97F4A7C15) + length.view(np.uint32)) * np.uint64(0xBF58476D1CE4E5B9)
    return mixed + positions.astype(np.uint64)


def unseen(signatures: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """A mask of the first of each signature that isn't in `seen`. np.unique's stable sort takes far longer."""
    both = np.append(seen, signatures)
    order, firsts = np.argsort(both), np.zeros(len(both), np.bool_)
    ordered = both[order]
    starts = np.flatnonzero(np.append(True, ordered[1:] != ordered[:-1])[: len(both)])
    firsts[np.minimum.reduceat(order, starts)] = True
    return firsts[len(seen) :]


def _signatures(columns: Columns, gradient: np.ndarray, cells: np.ndarray) -> np.ndarray:
    found, lanes = np.divmod(cells, gradient.shape[1])
    return signatures_of(gradient.reshape(-1)[cells], columns.scale[found], columns.length[found], lanes)


def whole_columns(loss: Loss, pairs: Pairs) -> Pairs:
    """Every pair of the columns that these pairs have."""
    _, firsts = np.unique(pairs.keys, return_index=True)
    parts = []
    for key, chosen in ((0, firsts[pairs.keys[firsts] < EDGE]), (EDGE, firsts[pairs.keys[firsts] >= EDGE])):
        positions = column_positions(loss, key)
        repeated = pairs.take(np.repeat(chosen, len(positions)))
        parts.append(repeated._replace(positions=np.tile(positions, len(chosen))))
    return Pairs.joined(parts)


@kernel
def _collect(
    gradient: np.ndarray, columns: Columns, column: int, bars: tuple, rest: np.ndarray, lists: tuple
) -> tuple[int, int]:
    """List entries from `column` on until the lists are full. Returns the next column and their count."""
    (l1, least_rank), (cells, ranks, excess), (_, scale, length, _) = bars, lists, columns
    width, count = gradient.shape[1], 0
    while column < len(gradient) and count + width <= len(cells):
        for k in range(0, width, LANES):
            if largest(absolute(load(gradient, column * width + k))) * scale[column] <= NEAR * l1:
                continue
            for lane in range(k, k + LANES):
                size = abs(gradient[column, lane]) * scale[column]
                if size <= NEAR * l1:
                    continue
                # Alone, a weight gains excess^2 / (2 curvature), and its curvature grows as its column's length^2.
                beyond = max(size - l1, 0.0)
                rank = beyond / length[column] if beyond else size - l1
                if rank > least_rank:
                    cells[count], ranks[count], excess[count] = column * width + lane, rank, beyond
                    count += 1
                else:
                    rest[0] = max(rest[0], beyond / l1)
                    rest[1] += beyond * beyond
        column += 1
    return column, count


@kernel
def _add_norms(gradient: np.ndarray, scale: np.ndarray, l1: float, norms: np.ndarray) -> None:
    for column in range(len(gradient)):
        size = squares = 0.0
        for k in range(gradient.shape[1]):
            beyond = max(abs(gradient[column, k]) * scale[column] - l1, 0.0)
            size += beyond
            squares += beyond * beyond
        norms[column, 0] += size
        norms[column, 1] += squares
