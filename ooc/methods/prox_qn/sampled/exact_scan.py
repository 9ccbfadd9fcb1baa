"""The exact gradient of every column, against the residuals of as many nodes at a time as fit."""

import functools
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from ooc.data.spill import SpillBuffer
from ooc.losses.by_column import Packed
from ooc.methods.prox_qn.passes.products import column_gradient
from ooc.methods.prox_qn.passes.runs import ColumnRuns
from ooc.methods.prox_qn.plan import SLAB
from ooc.methods.prox_qn.sampled.candidates import Candidates, Gradients
from ooc.methods.prox_qn.sampled.leaves import Leaves
from ooc.methods.prox_qn.sampled.shard import LeafShard
from ooc.methods.prox_qn.scan.screening import Columns
from ooc.simd import LANES, aligned_zeros

_COLUMNS = 1 << 11  # whose gradient a task holds
_COLUMN_BYTES = 32  # its fields in Columns, and its start in a run


def exact_scan(
    shard: LeafShard,
    w: np.ndarray,
    blocks: Iterable[Columns],
    candidates: Candidates,
    spill: SpillBuffer,
    overdue: Callable[[], bool],
) -> bool:
    """Scan at `w`, the last point that the shard evaluated, in the room of `spill`.

    Returns False if it became overdue.
    """
    rows, nonzeros = shard.first_rows[-1], max(spill.room // 8 // 12, 1 << 16)
    fitting = (spill.room - 12 * nonzeros) // (rows * np.dtype(shard.dtype).itemsize) - LANES
    width = SLAB if fitting >= SLAB else LANES
    count = min(max(fitting // width, 1), LANES, -(-len(shard.leaves.low) // width))
    slabs, peaks = aligned_zeros((count, rows, width), shard.dtype), aligned_zeros((rows, LANES), shard.dtype)
    spill.room = shard.plan.plan.screened_room
    size = sum(own.nonzeros for own in shard.segments) * (4 + 4 * any(own.has_values for own in shard.segments))
    fits = size + _COLUMN_BYTES * sum(len(block.keys) for block in blocks) <= 12 * nonzeros
    held = list(_runs(shard, blocks, nonzeros, spill)) if fits else None
    for nodes in _parts(shard.leaves, count, width):
        shard.fill_residuals(w, nodes, slabs[: len(nodes)], peaks)
        for columns, run in held or _runs(shard, blocks, nonzeros, spill):
            floors = candidates.floors(columns)
            tasks = _tasks(_open_slabs(shard, run, floors, peaks)[:, : len(nodes)])
            for found in shard.map(functools.partial(_scan_slab, run, floors, slabs, nodes), tasks):
                candidates.add(columns, found)
                if overdue():
                    return False
            shard.bytes_read += run[1].nbytes + run[2].nbytes
    return True


def _runs(
    shard: LeafShard, blocks: Iterable[Columns], nonzeros: int, spill: SpillBuffer
) -> Iterator[tuple[Columns, Packed]]:
    for block in blocks:
        with ColumnRuns(shard.segments, block.keys, nonzeros, spill) as runs:
            yield from ((block.take(at), runs.read(at)) for at in runs.slices)


def _parts(leaves: Leaves, count: int, width: int) -> Iterator[np.ndarray]:
    """Nodes [slab, node], padded with -1. The large ones go first, so that most parts cover few leaves."""
    order = np.argsort(leaves.high - leaves.low <= count * width // 4, kind="stable")
    slabs = np.append(order, np.full(-len(order) % width, -1)).reshape(-1, width)
    return (slabs[at : at + count] for at in range(0, len(slabs), count))


def _products(run: Packed, columns: np.ndarray, by_row: np.ndarray) -> np.ndarray:
    result = aligned_zeros((len(columns), by_row.shape[1]), by_row.dtype)
    column_gradient((run[0][columns], run[0][columns + 1], np.arange(len(columns))), run[1], run[2], by_row, result)
    return result


def _open_slabs(shard: LeafShard, run: Packed, floors: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """[columns, slabs]: where |x|' peaks doesn't prove that a column x stays under its floor."""
    sizes = run[0], run[1], np.abs(run[2]) if run[2].min(initial=0) < 0 else run[2]

    def passing(start: int) -> np.ndarray:
        columns = np.arange(start, min(start + 4 * _COLUMNS, len(floors)))
        return _products(sizes, columns, peaks) > floors[columns, None]

    return np.concatenate(list(shard.map(passing, range(0, len(floors), 4 * _COLUMNS))))


def _tasks(open_slabs: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    for slab, wanted in enumerate(map(np.flatnonzero, open_slabs.T)):
        yield from ((slab, wanted[at : at + _COLUMNS]) for at in range(0, len(wanted), _COLUMNS))


def _scan_slab(
    run: Packed, floors: np.ndarray, slabs: np.ndarray, nodes: np.ndarray, task: tuple[int, np.ndarray]
) -> Gradients:
    slab, columns = task
    gradient = _products(run, columns, slabs[slab])
    found, lanes = np.divmod(
        np.flatnonzero(np.abs(gradient) > floors[columns, None].astype(gradient.dtype)), nodes.shape[1]
    )
    return Gradients(columns[found], nodes[slab, lanes].astype(np.int32), gradient[found, lanes])
