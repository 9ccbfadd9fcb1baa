"""A dense model's passes over some of a store's segments. What shards return adds up, as the loss does over rows."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ooc.data.problem import Problem
from ooc.data.spill import Record, SpillBuffer
from ooc.execution.threads import Threads
from ooc.losses.base import Rows
from ooc.methods.newton_cg.descent import BlockVector
from ooc.methods.newton_cg.plan import DensePlan
from ooc.methods.newton_cg.products import SegmentColumns
from ooc.methods.newton_cg.vectors import DenseLayout
from ooc.methods.prox_qn.plan import block_rows
from ooc.simd import aligned_zeros
from ooc_ingest.store.segment import Segment


class _Piece(NamedTuple):
    """The rows that a segment gives to a group."""

    columns: SegmentColumns
    first: int  # in the segment
    ends: list[int]  # of its tiles, in the group, after the piece's start
    truth: Record


class _Tile(NamedTuple):
    rows: Rows
    place: slice  # in the group
    marginals: np.ndarray | None  # where they are kept, if they are


class _RowGroup(NamedTuple):
    """Rows whose scores are in hand together."""

    first: int  # among the shard's rows
    pieces: list[_Piece]


class DenseShard:
    """The loss alone, without the penalty, of weights for scaled values. `bytes_read` is a running total.

    Threads share out rows for the scores and columns for the gradient, so no sum depends on their number.
    """

    def __init__(
        self,
        segments: Sequence[Segment],
        problem: Problem,
        layout: DenseLayout,
        plan: DensePlan,
        threads: Threads,
        scratch: Path,
        dtype: type,
    ) -> None:
        self.loss, self.layout, self.plan, self.threads, self.dtype = problem.loss, layout, plan, threads, dtype
        self.bytes_read = 0
        self._truth, spill = SpillBuffer(scratch, plan.index_room // 3), SpillBuffer(scratch, plan.index_room // 2)
        self._groups = [_RowGroup(0, [])]
        for segment in segments:
            self._add(SegmentColumns(segment, layout, spill), problem.rows(segment))
        # Pages of zeros take no memory until they are used.
        self._scores, self._rescored = (aligned_zeros((plan.group_rows, self.loss.width), dtype) for _ in range(2))
        self._marginals = aligned_zeros((plan.cached_rows, self.loss.marginal_width), dtype)

    def close(self) -> None:
        self._truth.clear()
        self._groups = []
        self._scores = self._rescored = self._marginals = np.zeros(0)

    def evaluate(self, w: BlockVector, gradient: BlockVector, diagonal: BlockVector | None = None) -> float:
        """Return the loss and set `gradient`. With `diagonal`, set it to the Hessian's and get ready to multiply."""
        transitions, value = self._transitions(w), 0.0
        sums = np.zeros((1 if diagonal is None else 2, *transitions.shape))

        def evaluate_tile(tile: _Tile) -> tuple[float, np.ndarray]:
            scores, own = self._scores[tile.place], np.zeros_like(sums)
            if diagonal is not None and tile.marginals is not None:
                self.loss.prepare(scores, tile.rows, transitions, tile.marginals)
            return self.loss.evaluate(scores, tile.rows, transitions, own), own

        def curvature(tile: _Tile) -> None:
            self.loss.curvature(self._scores[tile.place], tile.rows)

        for group in self._groups:
            tiles = self._tiles(group)
            self._score(group, w, self._scores, tiles)
            for tile_value, own in self.threads.map(evaluate_tile, tiles, self.plan.threads):
                value += tile_value
                sums += own
            self._sum_columns(group, gradient)
            if diagonal is not None:
                list(self.threads.map(curvature, tiles, self.plan.threads))
                self._sum_columns(group, diagonal, squared=True)
        for vector, table in zip((gradient, diagonal), sums, strict=False):
            assert vector is not None
            self._set_transitions(vector, table)
        return value

    def multiply(self, w: BlockVector, direction: BlockVector, product: BlockVector) -> None:
        """Set `product` to the Hessian at `w`, the point last evaluated with a diagonal, times `direction`."""
        transitions = np.stack([self._transitions(w), self._transitions(direction)])
        sums = np.zeros_like(transitions[:1])

        def multiply_tile(tile: _Tile) -> np.ndarray:
            change, marginals, own = self._scores[tile.place], tile.marginals, np.zeros_like(sums)
            if marginals is None:
                marginals = aligned_zeros((len(change), self.loss.marginal_width), self.dtype)
                self.loss.prepare(self._rescored[tile.place], tile.rows, transitions[0], marginals)
            self.loss.multiply(change, tile.rows, transitions, marginals, own)
            return own

        for group in self._groups:
            tiles = self._tiles(group)
            self._score(group, w, self._rescored, [tile for tile in tiles if tile.marginals is None])
            self._score(group, direction, self._scores, tiles)
            for own in self.threads.map(multiply_tile, tiles, self.plan.threads):
                sums += own
            self._sum_columns(group, product)
        self._set_transitions(product, sums[0])

    def _add(self, columns: SegmentColumns, rows: Rows) -> None:
        """Cut a segment into tiles of whole sequences, and fill the groups with them."""
        ends = np.array(rows.cuts(np.arange(0, len(rows.weights), block_rows(self.loss.width))))
        while len(ends) > 1:
            group, first = self._groups[-1], int(ends[0])
            filled = group.pieces[-1].ends[-1] if group.pieces else 0
            fitting = ends[ends <= first + self.plan.group_rows - filled]
            # A segment that is split is read once for each part, so it isn't split just to top up a group.
            if len(fitting) == 1 or (filled and len(fitting) < len(ends) and 2 * filled > self.plan.group_rows):
                assert filled, "the plan leaves room for any tile"
                self._groups.append(_RowGroup(group.first + filled, []))
                continue
            truth = self._truth.put(rows.part(first, int(fitting[-1])).copy())
            group.pieces.append(_Piece(columns, first, (fitting - first + filled).tolist(), truth))
            ends = ends[len(fitting) - 1 :]

    def _tiles(self, group: _RowGroup) -> list[_Tile]:
        tiles = []
        for piece in group.pieces:
            rows, offset = Rows(*piece.truth.get()), piece.ends[0]
            for start, stop in itertools.pairwise(piece.ends):
                cached = group.first + stop <= len(self._marginals)
                marginals = self._marginals[group.first + start : group.first + stop] if cached else None
                tiles.append(_Tile(rows.part(start - offset, stop - offset), slice(start, stop), marginals))
        return tiles

    def _score(self, group: _RowGroup, vector: BlockVector, scores: np.ndarray, tiles: list[_Tile]) -> None:
        """Set the scores of a run of tiles to X times `vector`."""
        if tiles:
            ends = np.linspace(tiles[0].place.start, tiles[-1].place.stop, min(self.plan.threads, len(tiles)) + 1)
            task = functools.partial(self._score_rows, group, vector, scores)
            list(self.threads.map(task, itertools.pairwise(ends.astype(int).tolist())))
            self._count_read(group, tiles[0].place.start)

    def _score_rows(self, group: _RowGroup, vector: BlockVector, scores: np.ndarray, span: tuple[int, int]) -> None:
        scores[slice(*span)] = 0
        parts = list(_parts(group, scores, *span))
        for number, block in enumerate(self.layout.blocks[: self.layout.feature_blocks]):
            if touching := [part for part in parts if part[0].touches(number)]:
                weights = vector.read(number)
                if (scale := self.layout.scale(number)) is not None:
                    weights = weights.copy()
                    block.table(weights)[:] *= scale.astype(self.dtype)
                for columns, first, own in touching:
                    columns.add_scores(number, weights, first, own)

    def _sum_columns(self, group: _RowGroup, vector: BlockVector, squared: bool = False) -> None:
        """Add X' times the scores to `vector`, which the first group starts afresh."""
        parts, fresh = list(_parts(group, self._scores, 0, len(self._scores))), group.first == 0

        def sum_block(number: int) -> None:
            touching, scale = [part for part in parts if part[0].touches(number)], self.layout.scale(number)
            if not touching and not fresh:
                return
            with vector.edit(number, keep=not fresh) as values:
                if fresh:
                    values[:] = 0
                sums = values if scale is None else np.zeros_like(values)
                for columns, first, residual in touching:
                    columns.add_gradient(number, sums, first, residual, squared)
                if scale is not None:
                    self.layout.blocks[number].table(sums)[:] *= (scale**2 if squared else scale).astype(self.dtype)
                    values += sums

        list(self.threads.map(sum_block, range(self.layout.feature_blocks), self.plan.threads))
        self._count_read(group, 0)

    def _count_read(self, group: _RowGroup, start: int) -> None:
        """A product goes over all the columns of each segment that has rows in it."""
        for segment in (piece.columns.segment for piece in group.pieces if piece.ends[-1] > start):
            self.bytes_read += segment.nonzeros * (8 if segment.has_values else 4)

    def _transitions(self, vector: BlockVector) -> np.ndarray:
        table = np.zeros((self.loss.transition_rows, self.loss.span))
        if len(table):
            table[:, : self.loss.outputs] = self.layout.blocks[-1].table(vector.read(-1))
        return table

    def _set_transitions(self, vector: BlockVector, table: np.ndarray) -> None:
        if len(table):
            with vector.edit(-1, keep=False) as values:
                values[:] = 0
                self.layout.blocks[-1].table(values)[:] = table[:, : self.loss.outputs]


def _parts(
    group: _RowGroup, scores: np.ndarray, start: int, stop: int
) -> Iterator[tuple[SegmentColumns, int, np.ndarray]]:
    """For each segment in a range of a group's rows: its columns, its first row there, and those rows' scores."""
    for piece in group.pieces:
        low, high = max(start, piece.ends[0]), min(stop, piece.ends[-1])
        if low < high:
            yield piece.columns, piece.first + low - piece.ends[0], scores[low:high]
