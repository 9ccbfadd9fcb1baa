"""The work on one tile: scores, loss and gradient, a block of rows at a time while its scores are in cache."""

import contextlib
import math
import queue
from collections.abc import Iterator, Sequence
from typing import NamedTuple, cast

import numpy as np

from ooc.losses.base import Loss, Rows
from ooc.losses.chain.loss import Chain
from ooc.methods.prox_qn.passes.cells import split_columns
from ooc.methods.prox_qn.passes.pack import PackLayout, Tile, cut_blocks
from ooc.methods.prox_qn.passes.packed_products import PackedProducts, PackedWeights
from ooc.methods.prox_qn.working_set import WorkingSet
from ooc.simd import aligned_zeros, padded


class _Block(NamedTuple):
    start: int  # its first row in the tile
    rows: Rows
    loss: float
    residuals: list[np.ndarray]  # on labels, and on cells if there are any


class TileEvaluator:
    """Evaluates tiles for one working set. Threads may take different tiles at once.

    `products` has those of the columns on labels and then, if the working set has some, those on label pairs.

    On label pairs, a column of ones in every row is the same as the transitions. So an inverted column adds its weights
    to those, and takes them off again in the rows that lack it.
    """

    def __init__(
        self, working: WorkingSet, layouts: Sequence[PackLayout], loss: Loss, dtype: type, tiles: Sequence[Tile]
    ) -> None:
        self.loss, self.dtype, parts = loss, dtype, split_columns(working, loss)
        self._cells, self._own = parts[-1].cells, [part.places for part in parts]
        self.products = [PackedProducts(parts[0].working, layouts[0], loss, dtype)]
        if len(self._cells):  # to the products, cells are so many labels without transitions
            self.products.append(PackedProducts(parts[1].working, layouts[1], Chain(len(self._cells), False), dtype))
        self.places = list(self.products[0].places)  # in the working set, of each part of a tile's sums
        self._pairs = len(working)
        self._inverted = self._inverted_cells = np.zeros(0, np.int64)  # the pairs of inverted columns
        if len(parts) > 1:
            every = np.arange(len(working))
            pairs = zip(self.products, self._own, strict=False)
            self.places = [every[own][places] for products, own in pairs for places in products.places]
            self._inverted = np.flatnonzero(np.repeat(np.isin(working.keys, layouts[1].inverted), working.sizes))
            self._inverted_cells = working.positions[self._inverted] - loss.span
        self.places.append(self._inverted)
        self.table_bytes = sum(products.table.nbytes for products in self.products)
        self._block_rows = max((stop - start for tile in tiles for start, stop in tile.blocks), default=0)
        self.free_buffers()

    def free_buffers(self) -> None:
        self._buffers: queue.SimpleQueue[tuple[list[np.ndarray], list[np.ndarray]]] = queue.SimpleQueue()

    def weights(self, w: np.ndarray) -> list[PackedWeights]:
        if len(self._inverted):
            shape, w = (self.loss.outputs, self.loss.span), w.copy()
            added = np.bincount(self._inverted_cells, w[self._inverted], math.prod(shape)).reshape(shape)
            w[self._inverted] *= -1
        first, *rest = (products.weights(w[own]) for products, own in zip(self.products, self._own, strict=False))
        if len(self._inverted):
            first = first._replace(transitions=added + first.transitions if self.loss.transition_rows else added)
        return [first, *rest]

    def assemble(self, sums: list[list[np.ndarray]]) -> np.ndarray:
        """[orders, pairs], from the sums over the tiles of what `evaluate` returns."""
        result = np.empty((len(sums), self._pairs))
        for row, (*wholes, in_every_row) in zip(result, sums, strict=True):
            for places, whole in zip(self.places, wholes, strict=False):
                row[places] = whole
            row[self._inverted] = in_every_row - row[self._inverted]
        result[1:, self._inverted] = np.maximum(result[1:, self._inverted], 0)
        return result

    def _scores(self, rows: int, cells: np.ndarray) -> list[np.ndarray]:
        return [aligned_zeros((rows, span), self.dtype) for span in (self.loss.span, padded(len(cells))) if span]

    @contextlib.contextmanager
    def _borrowed(self) -> Iterator[tuple[list[np.ndarray], list[np.ndarray]]]:
        """A thread's scores, and its tables for the gradient and the curvature."""
        try:
            buffers = self._buffers.get_nowait()
        except queue.Empty:
            tables = [aligned_zeros((2, *products.table.shape), self.dtype) for products in self.products]
            buffers = self._scores(self._block_rows, self._cells), tables
        yield buffers
        self._buffers.put(buffers)

    def _block(
        self,
        tile: Tile,
        packs: list[Sequence[np.ndarray]],
        block: tuple[int, Rows],
        weights: list[PackedWeights],
        buffers: list[np.ndarray],
        cells: np.ndarray,
        sums: np.ndarray,
    ) -> _Block:
        """`cells` begin with the working set's. The transitions' gradient is added to `sums`."""
        start, rows = block
        scores = [buffer[: len(rows.weights)] for buffer in buffers]
        for products, columns, own, out in zip(self.products, packs, weights, scores, strict=False):
            products.scores(tile, columns, start, own, out)
        if not len(cells):
            return _Block(start, rows, self.loss.evaluate(scores[0], rows, weights[0].transitions, sums), scores)
        if len(self.products) == 1:
            scores[1][:] = 0
        value = cast(Chain, self.loss).evaluate_cells(scores[0], scores[1], cells, rows, weights[0].transitions, sums)
        return _Block(start, rows, value, scores)

    def evaluate(self, weights: list[PackedWeights], orders: int, tile: Tile) -> tuple[float, list[list[np.ndarray]]]:
        """The loss, and the gradient and then perhaps the curvature, each as an array for each of `places`."""
        (whole, packs), total = tile.get(), 0.0
        transitions = np.zeros((orders, *weights[0].transitions.shape))
        by_order = [packs] + [[[*own[:2], np.square(own[2]), own[3]] for own in packs] for _ in range(1, orders)]
        with self._borrowed() as (buffers, tables):
            sums = [
                [products.zero_sums(own[order]) for products, own in zip(self.products, tables, strict=True)]
                for order in range(orders)
            ]
            for start, stop in tile.blocks:
                rows = whole.part(start, stop)
                block = self._block(tile, packs, (start, rows), weights, buffers, self._cells, transitions)
                total += block.loss
                for at, (products, residual) in enumerate(zip(self.products, block.residuals, strict=True)):
                    for order in range(orders):
                        if order:
                            self.loss.curvature(residual, rows)
                        products.add_gradient(tile, by_order[order][at], start, residual, sums[order][at])
            return total, [self._parts(sums[order], transitions[order]) for order in range(orders)]

    def _parts(self, sums: list[list[np.ndarray]], transitions: np.ndarray) -> list[np.ndarray]:
        parts = []
        for products, own in zip(self.products, sums, strict=True):
            parts += products.parts(own, transitions[: products.loss.transition_rows])
        return [*parts, transitions.reshape(-1)[self._inverted_cells]]

    def _scanned_blocks(
        self, tile: Tile, weights: list[PackedWeights], cells: np.ndarray, sums: np.ndarray | None = None
    ) -> Iterator[_Block]:
        whole, packs = tile.get()
        ends = cut_blocks(whole, self.loss.span + padded(len(cells)))
        buffers = self._scores(max(stop - start for start, stop in ends), cells)
        sums = np.zeros((1, *weights[0].transitions.shape)) if sums is None else sums
        for start, stop in ends:
            yield self._block(tile, packs, (start, whole.part(start, stop)), weights, buffers, cells, sums)

    def copy_residuals(self, weights: list[PackedWeights], slabs: dict[int, np.ndarray], tile: Tile) -> None:
        """Fill the tile's rows of its segment's `slabs`, each keyed by its first position."""
        for start, _, _, (residual, *_) in self._scanned_blocks(tile, weights, self._cells):
            row = tile.first_row + start
            for at, slab in slabs.items():
                slab[row : row + len(residual)] = residual[:, at : at + slab.shape[1]]

    def copy_pair_residuals(
        self, weights: list[PackedWeights], wanted: list[np.ndarray], slabs: dict[int, np.ndarray], tile: Tile
    ) -> None:
        """As `copy_residuals`, where each slab begins with the cells that are `wanted` for it."""
        cells = np.concatenate([self._cells, np.setdiff1d(np.concatenate(wanted), self._cells)])
        order = np.argsort(cells)
        places = [order[cells[order].searchsorted(own)] for own in wanted]
        for start, _, _, (_, residual) in self._scanned_blocks(tile, weights, cells):
            row = tile.first_row + start
            for own, slab in zip(places, slabs.values(), strict=True):
                slab[row : row + len(residual), : len(own)] = residual[:, own]

    def pair_masses(self, weights: list[PackedWeights], tile: Tile) -> np.ndarray:
        """[2, every cell]: the weighted sums of the pair marginals, and of the truth."""
        sums = np.zeros((1, self.loss.outputs, self.loss.span))
        blocks = self._scanned_blocks(tile, weights, self._cells, sums)
        truth = sum(cast(Chain, self.loss).true_pairs(block.rows) for block in blocks)
        return np.stack([sums.ravel() + truth, truth])
