"""Dual coordinate ascent for one block of labels: up to 16 that are one against the rest, or all of a softmax's."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ooc.data.sparse_rows import RowLabels, SparseRows, soft_threshold
from ooc.methods.dual_cd.ascent import PreviousWeights, ascend
from ooc.methods.dual_cd.passes import HINGE, LOSSES, SOFTMAX, BlockWeights, RowDuals, sweep
from ooc.methods.dual_cd.schedule import CHECK, CONVERGED, after_sweep, list_weighted, new_schedule
from ooc.methods.dual_cd.warm import WarmStart
from ooc.penalties.base import Penalty
from ooc.simd import HALF, LANES, absolute, aligned_zeros, largest, load, padded, store
from ooc_ingest.base.jit import lean_kernel
from ooc_ingest.base.prefetch import prefetch

_ENTRIES = 1 << 17  # weights listed at a time
_WARM_PARTS = 24


class Sources(NamedTuple):
    """Where the weights of some columns are found."""

    places: np.ndarray  # int32: a column of the table, or for a singleton -1 - its row
    values: np.ndarray  # a singleton's value

    @classmethod
    def of(cls, rows: SparseRows, wanted: np.ndarray) -> Sources:
        """For the columns `wanted`, which are all of the rows' columns in some order."""
        places, values = np.arange(len(wanted), dtype=np.int32), np.zeros(len(wanted), rows.values.dtype)
        own = np.flatnonzero(rows.columns >= rows.shared)
        places[rows.columns[own]] = np.repeat(-1 - np.arange(len(rows.ends)), rows.indptr[1:] - rows.ends)
        values[rows.columns[own]] = rows.values[own]
        return cls(places[wanted], values[wanted])


def entry_type(dtype: Any) -> np.dtype:
    """A non-zero weight."""
    return np.dtype([("column", np.uint32), ("output", np.uint32), ("value", dtype)])


def table_width(labels: int) -> int:
    return 1 << (labels - 1).bit_length() if labels < HALF else -(-labels // HALF) * HALF


def label_blocks(loss: str, counts: np.ndarray, lanes: int = LANES) -> list[np.ndarray]:
    """The outputs in blocks, most frequent first: rare labels, kept together, leave most rows settled."""
    if LOSSES[loss] == SOFTMAX:
        return [np.arange(len(counts))]
    order = np.argsort(-counts, kind="stable")
    return [np.sort(order[first : first + lanes]) for first in range(0, len(order), lanes)]


def zero_weights(loss: str, labels: int, rows: SparseRows, weights: np.ndarray, penalty: Penalty) -> BlockWeights:
    """For `labels` labels, on rows like these, which may be a sample of all."""
    width, dtype = table_width(labels), rows.values.dtype
    table = aligned_zeros((rows.shared * width + LANES,), dtype)
    live, scores, steps, held_back = aligned_zeros((4, padded(width)), dtype)
    live[:labels] = 1
    return BlockWeights(
        loss=LOSSES[loss],
        width=width,
        l2=float(penalty.l2),
        threshold=penalty.l1 / penalty.l2,
        table=table,
        sums=table,
        live=live,
        scores=scores,
        steps=steps,
        held_back=held_back,
        constant=max(rows.constant, 0),
        damping=_constant_damping(loss, rows, weights, penalty.l2),
    )


def _constant_damping(loss: str, rows: SparseRows, weights: np.ndarray, l2: float) -> float:
    """See BlockWeights. The constant is left a tenth of the curvature that a row has without it."""
    count = np.count_nonzero(weights)
    if LOSSES[loss] != HINGE or rows.constant < 0 or not count:
        return 1.0  # a log loss has too little curvature to gain from it
    others = float(rows.squares[:, 0].mean()) - 1 + l2 * count / (2 * float(weights.sum()))
    return min(max(others / 10, 4 / count, 0.02), 1.0)


def zero_duals(block: BlockWeights, truth: RowLabels, labels: np.ndarray) -> RowDuals:
    rows, dtype = len(truth.weights), block.table.dtype
    if block.loss == SOFTMAX:
        bits = truth.labels[truth.label_indptr[:-1]].astype(np.uint16)
    else:
        bits, bit_of = np.empty(rows, np.uint16), np.zeros(truth.outputs, np.uint16)
        bit_of[labels] = 1 << np.arange(len(labels))
        _true_lanes(truth.label_indptr, truth.labels, bit_of, bits)
    duals = aligned_zeros((rows * block.width + LANES,), dtype)
    return RowDuals(bits, truth.weights.astype(dtype, copy=False), duals, np.empty(rows, np.int32))


class BlockSolver:
    """Minimises sum_i weight_i loss_i + penalty for the outputs `labels`, on rows in memory.

    `loss` is "ovr-hinge", "logistic" or "softmax". With L1 no column may be a singleton. The result depends only on
    the arguments, and the kernels release the GIL.
    """

    def __init__(
        self, rows: SparseRows, truth: RowLabels, loss: str, labels: np.ndarray, penalty: Penalty, seed: int = 0
    ) -> None:
        self.rows, self.labels, self._seed = rows, labels, seed
        self.block = zero_weights(loss, len(labels), rows, truth.weights, penalty)
        self.state = zero_duals(self.block, truth, labels)
        self.schedule = new_schedule(self.block.loss, 0.0, seed)
        self._previous = PreviousWeights.of(self.block)
        self._previous_duals = np.zeros(self.state.duals.shape, self.state.duals.dtype)

    def begin(self, tol: float, most_sweeps: int | None = None) -> None:
        """Start a solve to the relative duality gap `tol`, from the present duals."""
        self.schedule = new_schedule(self.block.loss, tol, self._seed, most_sweeps)

    def start_from(self, weights: Iterable[np.ndarray]) -> None:
        """After `begin` on a new solver, take a first sweep from these entries, whose columns are the table's."""
        rows, state, schedule = self.rows, self.state, self.schedule
        if (warm := WarmStart.of(self.block, self.labels, weights)) is None:
            return
        warm.imply_duals(rows, state)
        warm.conclude(_WARM_PARTS, len(rows.columns))
        state.duals[:] *= warm.ratio
        schedule["rows"] = count = list_weighted(state)
        sums, active = np.zeros(4), 0
        for part in np.array_split(np.random.default_rng(self._seed).permutation(state.order[:count]), _WARM_PARTS):
            warm.release()
            found = sweep(rows, self.block, state._replace(order=part), len(part), 0, schedule["settled"], 1.0)
            state.order[active : active + found[0]] = part[: found[0]]
            sums, active = sums + found, active + found[0]
        after_sweep(schedule, self.block.loss, active, sums[1], sums[2], int(sums[3]))

    def advance(self, work: int = 1 << 60) -> bool:
        """Go on for about `work` non-zeros, and return whether there is more to do."""
        ascend(self.rows, self.block, self.state, self._previous, self._previous_duals, self.schedule, work)
        return bool(self.schedule["next"] <= CHECK)

    def solve(self, tol: float, most_sweeps: int | None = None) -> bool:
        """Return whether it converged. `schedule` then has the "objective" and its "lower_bound"."""
        self.begin(tol, most_sweeps)
        self.advance()
        return bool(self.schedule["next"] == CONVERGED)

    def weights(self, sources: Sources, prune: float = 0.0) -> Iterator[np.ndarray]:
        return nonzero_weights(self.block, self.state.duals, sources, self.labels, prune)


def nonzero_weights(
    block: BlockWeights, duals: np.ndarray, sources: Sources, labels: np.ndarray, prune: float
) -> Iterator[np.ndarray]:
    """The weights above `prune` in size, as runs of `entry_type`. A column is a position among the sources."""
    entries = np.empty(min(_ENTRIES, len(sources.places) * len(labels)) + len(labels), entry_type(block.table.dtype))
    column, outputs = 0, labels.astype(np.uint32)
    while column < len(sources.places):
        column, count = _list_weights(block, duals, sources, outputs, float(prune), column, entries)
        if count:
            yield entries[:count].view(np.uint8).copy().view(entries.dtype)  # numpy copies records field by field


@lean_kernel
def _true_lanes(label_indptr: np.ndarray, labels: np.ndarray, bit_of: np.ndarray, bits: np.ndarray) -> None:
    bits[:] = 0
    row = 0
    for at in range(label_indptr[0], label_indptr[-1]):
        if bit_of[labels[at]]:
            while label_indptr[row + 1] <= at:
                row += 1
            bits[row] |= bit_of[labels[at]]


@lean_kernel
def _list_weights(
    block: BlockWeights,
    duals: np.ndarray,
    sources: Sources,
    outputs: np.ndarray,
    prune: float,
    first: int,
    entries: np.ndarray,
) -> tuple[int, int]:
    count, last = 0, len(sources.places) - 1
    for column in range(first, last + 1):
        if count + len(outputs) > len(entries):
            return column, count
        place, ahead = sources.places[column], sources.places[min(column + 16, last)]
        prefetch(block.table if ahead >= 0 else duals, max(ahead, -1 - ahead) * block.width)
        for lane in range(0, len(outputs), LANES):
            if place >= 0:
                weights = soft_threshold(load(block.table, place * block.width + lane), block.threshold)
            else:
                weights = load(duals, (-1 - place) * block.width + lane) * (sources.values[column] / block.l2)
            if largest(absolute(weights * load(block.live, lane))) <= prune:
                continue
            store(block.scores, 0, weights)
            for at in range(min(LANES, len(outputs) - lane)):
                entry = entries[np.uint64(count)]
                entry.column, entry.output, entry.value = column, outputs[lane + at], block.scores[at]
                count += not abs(block.scores[at]) <= prune
    return last + 1, count
