"""The memory plan of a dense model: which vectors and marginals are held, and how many rows are scored at once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ooc.losses.base import Loss
from ooc.methods.newton_cg.products import READ_NONZEROS
from ooc.methods.newton_cg.vectors import BLOCK_COLUMNS, BLOCK_NUMBERS
from ooc.methods.prox_qn.plan import block_rows
from ooc.simd import LANES
from ooc_ingest.base.budget import Budget
from ooc_ingest.base.sizes import MB
from ooc_ingest.store.segment import Segment

_TRUTH_BYTES = 32  # a row's label, weight and offsets
_BETWEEN_PASSES = 16 * MB  # merging the columns' marginals, or writing a checkpoint
_LEAST_GROUP, _CACHE_SIZED_GROUP = 4 * MB, 16 * MB


@dataclass(frozen=True)
class DenseSizes:
    """The sizes of a model and of its solver's state, from which the memory is planned."""

    parameters: int
    columns: int
    longest: int  # sequence
    itemsize: int
    vectors: int
    busy_vectors: int  # those of them that every pass works on, and which therefore come before the marginals
    products: bool  # whether there are Hessian-vector products
    cache_marginals: bool = True


@dataclass(frozen=True)
class DensePlan:
    """The memory plan of a dense model.

    `group_rows` sets the order of sums, so it follows the budget and the data. Rooms are in bytes.
    """

    group_rows: int
    threads: int
    cached_rows: int
    vector_room: int
    index_room: int  # a sixth for keys and scales, half for the segments' indexes, a third for the truth

    @classmethod
    def make(
        cls, budget: Budget, segments: Sequence[Segment], loss: Loss, sizes: DenseSizes, threads: int
    ) -> DensePlan:
        itemsize, rows = sizes.itemsize, sum(segment.rows for segment in segments)
        vector_bytes = (sizes.parameters + sizes.parameters // 256 + 256 * LANES) * itemsize
        row_bytes = loss.width * itemsize
        marginal_bytes = loss.marginal_width * itemsize if sizes.products else 0
        tile_rows = min(block_rows(loss.width) + sizes.longest, rows)
        thread_bytes = _thread_bytes(loss, sizes, tile_rows * marginal_bytes)
        indexing = max((24 * segment.columns + 64 * segment.rows for segment in segments), default=0)
        free = budget.free() - max(indexing, _BETWEEN_PASSES) - thread_bytes

        # Each group of rows goes over whole vectors, so long vectors want large groups. Rows whose marginals
        # are not kept need their scores beside the change of them.
        group_row_bytes = row_bytes * (1 + sizes.products) + _TRUTH_BYTES
        least = max(tile_rows * group_row_bytes, min(_LEAST_GROUP, rows * group_row_bytes))
        if free < least:
            raise budget.refusal(least - free, "to train a dense model on this store")
        group_bytes = min(budget.size // 3, max(_CACHE_SIZED_GROUP, vector_bytes // 2) // row_bytes * group_row_bytes)
        while min(group_bytes, rows * group_row_bytes) > max(free, least):
            group_bytes //= 2
        group_rows = min(max(group_bytes, least) // group_row_bytes, rows)
        free -= group_rows * group_row_bytes

        threads = min(threads, 1 + max(free, 0) // 4 // thread_bytes)
        free -= (threads - 1) * thread_bytes
        index_room, own_columns = free // 4, sum(segment.columns + 1 for segment in segments)
        for size, share in (
            (16 * sizes.columns + 8 * loss.outputs, 6),
            (16 * own_columns, 2),
            (_TRUTH_BYTES * rows, 3),
        ):
            free -= min(size, index_room // share)

        held = min(sizes.busy_vectors, free // vector_bytes)
        free -= held * vector_bytes
        cached_rows = 0
        if sizes.products and sizes.cache_marginals:
            spare = group_rows * row_bytes  # not needed if no row is scored again
            cached_rows = rows if rows * marginal_bytes <= free + spare else free // marginal_bytes
            free += spare * (cached_rows == rows) - cached_rows * marginal_bytes
        return cls(group_rows, threads, cached_rows, held * vector_bytes + free, index_room)


def _thread_bytes(loss: Loss, sizes: DenseSizes, tile_marginals: int) -> int:
    """A thread is at any time either on blocks of vectors or on a tile of rows."""
    block = min(BLOCK_NUMBERS + loss.width, sizes.parameters) + loss.transition_rows * loss.outputs
    on_blocks = 5 * block * sizes.itemsize + 24 * READ_NONZEROS + 48 * min(BLOCK_COLUMNS, sizes.columns)
    tables = 128 * loss.outputs * loss.span if loss.sequential else 0
    on_tile = tile_marginals + (4 * sizes.longest + 2 * LANES) * loss.span * sizes.itemsize + tables
    return max(on_blocks, on_tile)
