"""A scan against the sample's residuals. It costs the non-zeros times a row's sampled nodes, and proves nothing."""

import functools
from collections.abc import Iterable
from contextlib import closing

import numpy as np

from ooc.data.spill import Record, SpillBuffer
from ooc.losses.by_column import Packed
from ooc.methods.prox_qn.passes.runs import ColumnRuns
from ooc.methods.prox_qn.sampled.candidates import Candidates, Gradients
from ooc.methods.prox_qn.sampled.exact import Sample
from ooc.methods.prox_qn.sampled.sample import nodes_of
from ooc.methods.prox_qn.sampled.shard import LeafShard, SampledRows
from ooc.methods.prox_qn.scan.screening import Columns
from ooc.simd import LANES, absolute, largest, load, padded, store, unsigned_range
from ooc_ingest.base.jit import helper, lean_kernel
from ooc_ingest.base.prefetch import prefetch

_RUN_NONZEROS = 1 << 18
_FEWEST_RUNS = 32  # so that threads finish together
_RUN_RESULTS = 1 << 16  # that a run keeps, at least
_AHEAD = 4  # rows
_NODE = np.dtype([("node", np.uint32), ("residual", np.float32)])


def estimated_scan(
    shard: LeafShard, sums: list[Record], blocks: Iterable[Columns], candidates: Candidates, spill: SpillBuffer
) -> None:
    """`sums` has the residual's running sums for each of the shard's samples. Nodes take turns if `spill` is short."""
    room, spill.room = spill.room, spill.room // 2
    listing = functools.partial(_residuals, shard, spill)
    listed = list(shard.map(listing, zip(shard.samples, sums, strict=True)))
    turns = sum(record.size for record in listed) // max(room - spill.held_bytes, 1 << 20) + 1
    spill.room = spill.held_bytes + shard.plan.plan.screened_room
    nonzeros = min(sum(segment.nonzeros for segment in shard.segments) // _FEWEST_RUNS + (1 << 14), _RUN_NONZEROS)
    for turn in range(turns):
        residuals = _joined(listed, turn, turns)
        scan = functools.partial(_scan_run, residuals, len(shard.leaves.low), candidates.penalty.l1)
        for columns in blocks:
            with ColumnRuns(shard.segments, columns.keys, nonzeros, spill) as runs:
                parts = ((columns.take(at), at) for at in runs.slices)
                tasks = ((some, at, candidates.floors(some, ranked=True)) for some, at in parts)
                with closing(shard.map(functools.partial(scan, runs), tasks)) as results:  # the tasks end before `runs`
                    for some, found, read in results:
                        shard.bytes_read += read
                        candidates.add(some, found)
        del residuals, scan


def _residuals(shard: LeafShard, spill: SpillBuffer, part: tuple[SampledRows, Record]) -> Record:
    (indptr, nodes, runs), (sums,) = nodes_of(Sample(*part[0].record.get()), shard.leaves), part[1].get()
    cells = np.empty(len(nodes), _NODE)
    cells["node"], cells["residual"] = nodes, sums[runs >> 16] - sums[runs & 0xFFFF]
    return spill.put([indptr, cells])


def _joined(listed: list[Record], turn: int, turns: int) -> tuple:
    """Every row's residuals on the nodes of this turn, as indptr and cells, and each row's largest."""

    def part(record: Record) -> tuple[np.ndarray, np.ndarray]:
        indptr, cells = record.get()
        if turns == 1:
            return indptr, cells
        kept = np.flatnonzero(cells["node"] % turns == turn)
        return kept.searchsorted(indptr), cells[kept]

    ends, cells = [np.zeros(1, np.int64)], np.empty(sum(len(part(record)[1]) for record in listed), _NODE)
    for indptr, own in map(part, listed):
        cells.view(np.uint64)[ends[-1][-1] :][: len(own)] = own.view(np.uint64)  # numpy copies fields one by one
        ends.append(indptr[1:] + ends[-1][-1])
    indptr = np.concatenate(ends)
    peaks = np.zeros(len(indptr) - 1, np.float32)
    _peaks(indptr, cells, peaks)
    return indptr, cells, peaks


def _scan_run(residuals: tuple, nodes: int, l1: float, runs: ColumnRuns, task: tuple) -> tuple[Columns, Gradients, int]:
    """A run's strongest gradients, and the bytes read."""
    (columns, at, floors), sums = task, np.zeros(padded(nodes), np.float32)
    run, room, column, count = runs.read(at), 2 * _RUN_RESULTS + len(sums), 0, 0
    out = Gradients(np.empty(room, np.int32), np.empty(room, np.int32), np.empty(room, np.float32))
    while column < len(floors):
        if count > _RUN_RESULTS:
            found = out.take(slice(count))
            ranks = (np.abs(found.values) * columns.scale[found.columns] - l1) / columns.length[found.columns]
            best = np.sort(np.argpartition(ranks, -_RUN_RESULTS)[-_RUN_RESULTS:])
            floors, count = np.maximum(floors, (l1 + ranks[best].min() * columns.length) / columns.scale), len(best)
            for array in out:
                array[:count] = array[best]
        column, added = _add_columns(run, floors, residuals, sums, column, out.take(slice(count, None)))
        count += added
    return columns, out.take(slice(count)), run[1].nbytes + run[2].nbytes


@lean_kernel
def _peaks(indptr: np.ndarray, cells: np.ndarray, peaks: np.ndarray) -> None:
    for row in range(len(peaks)):
        for at in unsigned_range(indptr[row], indptr[row + 1]):
            peaks[row] = max(peaks[row], abs(cells[at].residual))


@helper
def _take(sums: np.ndarray, node: int, floor: float, column: int, count: int, out: Gradients) -> int:
    if abs(sums[node]) > floor:
        out.columns[count], out.positions[count], out.values[count] = column, node, sums[node]
        count += 1
    sums[node] = 0
    return count


@lean_kernel
def _add_columns(
    run: Packed, floors: np.ndarray, residuals: tuple, sums: np.ndarray, column: int, out: Gradients
) -> tuple[int, int]:
    """List the gradients above `floors` from `column` on, until `out` is full. Returns the next column and a count."""
    (indptr, rows, values), (ends, cells, peaks), count = run, residuals, 0
    while column < len(floors) and count + len(sums) <= len(out.columns):
        entries, floor, bound, work = unsigned_range(indptr[column], indptr[column + 1]), floors[column], 0.0, 0
        for p in entries:
            bound += peaks[rows[p]] * (abs(values[p]) if len(values) else np.float32(1))
            work += ends[rows[p] + np.uint32(1)] - ends[rows[p]]
        if bound > floor:
            for p in entries:
                later = rows[min(p + np.uint64(_AHEAD), np.uint64(len(rows) - 1))]
                for cell in range(ends[later], ends[later + np.uint32(1)], 8):
                    prefetch(cells, cell)
                x = values[p] if len(values) else np.float32(1)
                for at in unsigned_range(ends[rows[p]], ends[rows[p] + np.uint32(1)]):
                    sums[cells[at].node] += x * cells[at].residual
            if 8 * work < len(sums):
                for p in entries:
                    for at in unsigned_range(ends[rows[p]], ends[rows[p] + np.uint32(1)]):
                        count = _take(sums, np.uint64(cells[at].node), floor, column, count, out)
            else:
                for k in range(0, len(sums), LANES):
                    if largest(absolute(load(sums, k))) > floor:
                        for node in unsigned_range(k, k + LANES):
                            count = _take(sums, node, floor, column, count, out)
                    store(sums, k, 0.0)
        column += 1
    return column, count
