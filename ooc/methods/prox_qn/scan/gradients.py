"""The gradient of stored columns against a slab of residuals."""

import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ooc.data.spill import Record
from ooc.execution.threads import Threads
from ooc.methods.prox_qn.passes.pack import NO_VALUES
from ooc.methods.prox_qn.passes.products import column_bounds, column_gradient, match_columns, row_peaks
from ooc.methods.prox_qn.plan import SLAB
from ooc_ingest.store.segment import Segment


def locate(segment: Segment, keys: np.ndarray) -> np.ndarray:
    """[3, columns]: where the segment's columns start and stop, and their places among the ascending keys."""
    own_keys, indptr = segment.index(keys)
    places = np.empty((3, min(len(own_keys), len(keys)) + 1), np.int64)
    return places[:, : match_columns(own_keys, indptr, keys, places)].copy()


class ColumnScan:
    """Computes the gradient of stored columns during one scan.

    `room` bytes may keep where each segment has each block of keys, from one slab to the next.
    """

    def __init__(self, segments: Sequence[Segment], threads: Threads, room: int, width: int) -> None:
        """`width` is that of all the slabs together."""
        self.segments, self.threads, self._room, self._bounded = segments, threads, room, width > 4 * SLAB
        self._places: dict[tuple[int, int, int], np.ndarray] = {}

    def add_gradient(
        self, keys: np.ndarray, residuals: list[Record], floors: np.ndarray | None, gradient: np.ndarray
    ) -> int:
        """Add to `gradient` [keys, slab], except for columns proved to stay under `floors`. Returns the bytes read."""
        read, wanted = 0, None
        if self._bounded and floors is not None and floors.any():
            # With many outputs, most rows have next to no residual in any one slab, and so most columns can't violate.
            bounds = np.zeros(len(keys))
            for number, residual in self._each(residuals):
                peaks = np.empty(len(residual), residual.dtype)
                row_peaks(residual, peaks)
                read += self._pass(number, self._locate(number, keys), column_bounds, peaks, bounds)
            wanted = bounds > floors
        for number, residual in self._each(residuals):
            places = self._locate(number, keys)
            if wanted is not None:
                places = places.take(np.flatnonzero(wanted[places[2]]), axis=1)
            read += self._pass(number, places, column_gradient, residual, gradient)
        return read

    def _each(self, residuals: list[Record]) -> Iterator[tuple[int, np.ndarray]]:
        return ((number, record.get()[0]) for number, record in enumerate(residuals))

    def _locate(self, number: int, keys: np.ndarray) -> np.ndarray:
        block = number, int(keys[0]), len(keys)  # a scan's blocks don't overlap, and a part of one is shorter
        if block in self._places:
            return self._places[block]
        places = locate(self.segments[number], keys)
        if places.nbytes <= self._room:
            self._places[block], self._room = places, self._room - places.nbytes
        return places

    def _pass(
        self, number: int, places: np.ndarray, add: Callable[..., None], by_row: np.ndarray, out: np.ndarray
    ) -> int:
        if not places.shape[1]:
            return 0

        def run(part: tuple[int, int]) -> int:
            starts, stops, targets = places[:, slice(*part)]
            rows, stored = self.segments[number].read(int(starts[0]), int(stops[-1]))
            values = NO_VALUES if stored is None else stored
            add((starts - starts[0], stops - starts[0], targets.copy()), rows, values, by_row, out)
            return rows.nbytes + values.nbytes

        # A column's sum doesn't depend on which others share its part.
        cuts = np.linspace(places[0, 0], places[1, -1], self.threads.count, endpoint=False)
        parts = itertools.pairwise(sorted({*np.searchsorted(places[0], cuts).tolist(), places.shape[1]}))
        return sum(self.threads.map(run, parts))
