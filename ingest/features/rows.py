"""Choosing and tidying the rows of a batch. Nothing here changes the arrays that it is given."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ooc_ingest.base.batch import Batch, Strings
from ooc_ingest.base.jit import lean_kernel
from ooc_ingest.base.ranges import joined_ranges, offsets_of

DROP = -1
NO_VALUES = np.empty(0, np.float32)


def tidy(
    indptr: np.ndarray, columns: np.ndarray, values: np.ndarray | None, renumber: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Rows with their columns renumbered (int32, or DROP), repeats summed and zeros gone. Values of all 1 are None."""
    out = np.zeros_like(indptr), np.empty_like(columns), np.empty(len(columns), np.float32)
    places = np.full(len(renumber), -1, np.int32)
    all_ones = _tidy(indptr, columns, NO_VALUES if values is None else values, renumber, places, *out)
    size = out[0][-1]
    return out[0], out[1][:size], None if all_ones else out[2][:size]


def tidied(batch: Batch, renumber: np.ndarray | None = None) -> Batch:
    renumber = np.arange(len(batch.keys), dtype=np.int32) if renumber is None else renumber
    indptr, columns, values = tidy(batch.indptr, batch.columns, batch.values, renumber)
    return replace(batch, indptr=indptr, columns=columns, values=values)


def unit_indptr(batch: Batch) -> np.ndarray:
    """The bounds, in rows, of what can't be divided: sequences, or else rows."""
    return np.arange(batch.rows + 1) if batch.sequence_indptr is None else batch.sequence_indptr


def row_sums(indptr: np.ndarray, terms: np.ndarray) -> np.ndarray:
    return np.diff(np.concatenate(([0], np.cumsum(terms, dtype=np.int64)))[indptr])


def pieces(batch: Batch, costs: np.ndarray, budget: int) -> Iterator[Batch]:
    """The batch in even parts whose rows cost at most `budget` together, unless one row or sequence costs more."""
    total = int(costs.sum())
    if total <= budget:
        yield batch
        return
    units = unit_indptr(batch)
    spent = np.concatenate(([0], np.cumsum(costs)))[units]
    share = (total // -(-total // budget) + budget) // 2
    start = 0
    while start < len(units) - 1:
        stop = max(int(np.searchsorted(spent, spent[start] + share, "right")) - 1, start + 1)
        yield take_rows(batch, np.arange(units[start], units[stop]))
        start = stop


def take_rows(batch: Batch, rows: np.ndarray) -> Batch:
    """These rows, in ascending order and in whole sequences, with only the keys and labels that they use."""
    indptr, positions = _ranges(batch.indptr, rows)
    label_indptr, label_positions = _ranges(batch.label_indptr, rows)
    used_labels, labels = _renumbered(batch.labels[label_positions], len(batch.label_names))
    sequence_indptr, sentences = None, None
    if batch.sequence_indptr is not None:
        bounds = np.searchsorted(rows, batch.sequence_indptr)
        sequence_indptr = bounds[np.diff(bounds, prepend=-1) > 0]
        if batch.sentences is not None:
            sentences = take_strings(batch.sentences, np.flatnonzero(np.diff(bounds)))
    taken = replace(
        batch,
        indptr=indptr,
        columns=batch.columns[positions],
        values=None if batch.values is None else batch.values[positions],
        label_indptr=label_indptr,
        labels=labels,
        label_names=[batch.label_names[label] for label in used_labels],
        weights=None if batch.weights is None else batch.weights[rows],
        sequence_indptr=sequence_indptr,
        lines=None if batch.lines is None else batch.lines[rows],
        text=None if batch.text is None else take_strings(batch.text, rows),
        ids=None if batch.ids is None else take_strings(batch.ids, rows),
        cells={name: take_strings(cells, rows) for name, cells in batch.cells.items()},
        cell_hashes=None if batch.cell_hashes is None else batch.cell_hashes[rows],
        token_spans=None if batch.token_spans is None else batch.token_spans[rows],
        sentences=sentences,
        row_data=take_row_data(batch, rows),
    )
    return without_unused_keys(taken)


def without_unused_keys(batch: Batch) -> Batch:
    used, columns = _renumbered(batch.columns, len(batch.keys))
    names = None if batch.names is None else take_strings(batch.names, used)
    return replace(batch, columns=columns, keys=batch.keys[used], names=names)


def take_row_data(batch: Batch, rows: np.ndarray) -> dict[str, np.ndarray | Strings]:
    return {
        name: take_strings(items, rows) if isinstance(items, Strings) else items[rows]
        for name, items in batch.row_data.items()
    }


def take_strings(strings: Strings, indices: np.ndarray) -> Strings:
    return Strings(*joined_ranges(strings.data, strings.offsets[indices], strings.offsets[indices + 1]))


def _ranges(indptr: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray | slice]:
    lengths = indptr[rows + 1] - indptr[rows]
    taken = offsets_of(lengths)
    if len(rows) and rows[-1] - rows[0] == len(rows) - 1:
        return taken, slice(indptr[rows[0]], indptr[rows[-1] + 1])
    return taken, np.repeat(indptr[rows] - taken[:-1], lengths) + np.arange(taken[-1])


def _renumbered(indices: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    is_used = np.zeros(count, bool)
    is_used[indices] = True
    return np.flatnonzero(is_used), (np.cumsum(is_used) - 1).astype(indices.dtype)[indices]


@lean_kernel
def _tidy(
    indptr: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    renumber: np.ndarray,
    places: np.ndarray,
    out_indptr: np.ndarray,
    out_columns: np.ndarray,
    out_values: np.ndarray,
) -> bool:
    """`places` holds where each column was last written; a place at or past the row's start means a repeat."""
    size = 0
    for row in range(len(indptr) - 1):
        first, has_zero = size, False
        for position in range(indptr[row], indptr[row + 1]):
            column = renumber[columns[np.uint64(position)]]
            if column == DROP:
                continue
            value = values[np.uint64(position)] if len(values) else np.float32(1)
            place = places[np.uint64(column)]
            if place >= first:
                value += out_values[place]
                out_values[place] = value
            else:
                places[np.uint64(column)] = size
                out_columns[np.uint64(size)] = column
                out_values[np.uint64(size)] = value
                size += 1
            has_zero |= value == 0
        if has_zero:
            stop, size = size, first
            for place in range(first, stop):
                places[out_columns[place]] = -1
                if out_values[place] != 0:
                    out_columns[size] = out_columns[place]
                    out_values[size] = out_values[place]
                    size += 1
        out_indptr[row + 1] = size
    ones = 0
    while ones < size and out_values[np.uint64(ones)] == 1:
        ones += 1
    return ones == size
