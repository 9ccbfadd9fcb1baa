"""The recipe's steps from --ignore on, which follow every reader. None depends on another row."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from itertools import count, repeat

import numpy as np

from ooc_ingest.base import limits
from ooc_ingest.base.batch import Batch, Strings
from ooc_ingest.base.jit import lean_kernel
from ooc_ingest.base.keys import EDGE, NAMED
from ooc_ingest.base.reading import Reading
from ooc_ingest.features.families import HASH_BITS, TEXT_KINDS, families_of
from ooc_ingest.features.folding import Collisions, folded
from ooc_ingest.features.hashing import key_of
from ooc_ingest.features.labels import normal_labels
from ooc_ingest.features.names import joined, no_names
from ooc_ingest.features.pairs import pair_name_bytes, paired_counts, with_pairs
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.features.rows import DROP, pieces, row_sums, take_rows, tidied, tidy, unit_indptr
from ooc_ingest.features.text.balance import balanced
from ooc_ingest.features.text.cells import text_key

_NAME_BYTES_A_NONZERO = 16


def apply_steps(batch: Batch, recipe: Recipe, reading: Reading) -> Iterator[Batch]:
    """A reader's batch as bounded, finished ones. It may have repeated columns, zeros, and labels as written."""
    batch = _with_normal_labels(batch, recipe, reading)
    renumber = _kept_columns(batch, recipe, reading)
    if renumber is not None or not batch.tidy:
        batch = tidied(batch, renumber)
    elif batch.values is not None and (batch.values[:64] == 1).all() and (batch.values == 1).all():
        batch = replace(batch, values=None)
    batch = _finite(batch, reading)
    if recipe.values == "binary":
        batch = replace(batch, values=None)
    elif recipe.values == "log":
        batch = _logarithms(batch, reading)
    if recipe.chars or recipe.positions:
        batch = balanced(batch, recipe)
    if recipe.normalize:
        batch = _unit_rows(batch)
    batch = _within_limits(batch, recipe, reading)
    if batch.rows == 0:
        return
    nonzeros, name_bytes = _final_sizes(batch, recipe)
    for piece in pieces(batch, np.maximum(nonzeros, name_bytes // _NAME_BYTES_A_NONZERO), reading.batch_nonzeros):
        if recipe.degree == 2:
            piece = _finite(_without_zeros(with_pairs(piece, reading.names, bool(families_of(recipe)))), reading)
        piece = _with_constants(piece, recipe)
        if recipe.hash_bits:
            reading.collisions = reading.collisions or Collisions(recipe.hash_bits)
            piece = _finite(folded(piece, reading.collisions, reading.names, recipe.all_names), reading)
        if piece.rows:
            weighted = piece.weights is not None and (piece.weights != 1).any()
            yield replace(
                piece, names=piece.names if reading.names else None, weights=piece.weights if weighted else None
            )


def _with_normal_labels(batch: Batch, recipe: Recipe, reading: Reading) -> Batch:
    """One spelling for each label, each once in a row, and only those that are used."""
    if not reading.labels:
        return replace(batch, label_indptr=np.zeros_like(batch.indptr), labels=batch.labels[:0], label_names=[])
    used = np.flatnonzero(np.bincount(batch.labels))
    written = list(map(batch.label_names.__getitem__, used.tolist()))
    names = normal_labels(written, recipe.label_path, recipe.spelling, recipe.codes)
    numbers = dict(zip(dict.fromkeys(filter(None, names)), count(), strict=False))
    renumber = np.full(len(batch.label_names), DROP, np.int32)
    renumber[used] = np.fromiter(map(numbers.get, names, repeat(DROP)), np.int32, len(names))
    indptr, labels, _ = tidy(batch.label_indptr, batch.labels.astype(np.uint32), None, renumber)
    return replace(batch, label_indptr=indptr, labels=labels.view(np.int32), label_names=list(numbers))


def _kept_columns(batch: Batch, recipe: Recipe, reading: Reading) -> np.ndarray | None:
    """What `tidied` takes to drop the features of --ignore, or None if the batch has none of them."""
    if not recipe.ignore:
        return None
    name_of = _ignored_keys(recipe)
    dropped = np.isin(batch.keys, np.array(list(name_of), np.uint64))
    if recipe.columns is None:  # in a table, the name may be that of a column, which never gets here
        met = {name_of[key] for key in batch.keys[dropped].tolist()}
        reading.ignored = {name: name in met or reading.ignored.get(name, False) for name in recipe.ignore}
    return np.where(dropped, DROP, np.arange(len(batch.keys))).astype(np.int32) if dropped.any() else None


@lru_cache(maxsize=1)
def _ignored_keys(recipe: Recipe) -> dict[int, str]:
    names = recipe.ignore
    ids = {int(name): name for name in names if name.isascii() and name.isdigit() and len(name) < 20}
    keys = {key_of(name, space): name for name in names for space in (NAMED, EDGE)}
    for family in families_of(recipe).values():
        for name in names:
            if not name.startswith(f"{family.column}="):
                continue
            if family.kind not in TEXT_KINDS:
                keys[family.first_key + key_of(name) % (1 << HASH_BITS)] = name
            elif (key := text_key(family, name.removeprefix(f"{family.column}="))) is not None:
                keys[key] = name
    return keys | {key: name for key, name in ids.items() if key < NAMED}


def _without(batch: Batch, bad_rows: np.ndarray, reading: Reading, problem: str) -> Batch:
    """Refuse these rows, or leave them out together with their sequences."""
    if not bad_rows.any():
        return batch
    for row in np.flatnonzero(bad_rows):
        reading.reject(batch.source, int(row + 1 if batch.lines is None else batch.lines[row]), problem)
    units = unit_indptr(batch)
    return take_rows(batch, np.flatnonzero(np.repeat(row_sums(units, bad_rows) == 0, np.diff(units))))


def _finite(batch: Batch, reading: Reading) -> Batch:
    if batch.values is None or (is_finite := np.isfinite(batch.values)).all():
        return batch
    problem = "a value, or a sum or product of values, is not a finite number below 3.4e38. Scale the values down."
    return _without(batch, row_sums(batch.indptr, ~is_finite) > 0, reading, problem)


def _without_zeros(batch: Batch) -> Batch:
    """Tiny values can round to zero."""
    return batch if batch.values is None or batch.values.all() else tidied(batch)


def _values_of(batch: Batch) -> np.ndarray:
    return np.ones(len(batch.columns), np.float32) if batch.values is None else batch.values


def _logarithms(batch: Batch, reading: Reading) -> Batch:
    if batch.values is not None and (undefined := batch.values <= -1).any():
        problem = "--values log is log(1 + v), which a value of -1 or less doesn't have. Use --values raw."
        batch = _without(batch, row_sums(batch.indptr, undefined) > 0, reading, problem)
    # In float64, so that the rounded result is the same on every processor.
    return replace(batch, values=np.log1p(_values_of(batch), dtype=np.float64).astype(np.float32))


def _unit_rows(batch: Batch) -> Batch:
    values = np.empty(len(batch.columns), np.float32)
    _divide_by_lengths(batch.indptr, _values_of(batch), values)
    return _without_zeros(replace(batch, values=values))


@lean_kernel
def _divide_by_lengths(indptr: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(indptr) - 1):
        start, stop = np.uint64(indptr[row]), np.uint64(indptr[row + 1])
        squares = 0.0
        for position in range(start, stop):
            squares += np.float64(values[position]) * np.float64(values[position])
        scale = 1 / np.sqrt(squares) if squares else 0.0
        for position in range(start, stop):
            out[position] = values[position] * scale


def _final_sizes(batch: Batch, recipe: Recipe) -> tuple[np.ndarray, np.ndarray]:
    """Bounds on each row's non-zeros once every step is done, and on the bytes that its pairs' names take."""
    nonzeros = np.diff(batch.indptr) + recipe.bias + 2 * recipe.boundaries
    if recipe.degree == 1:
        return nonzeros, np.zeros_like(nonzeros)
    counts = paired_counts(batch)
    return nonzeros + counts * (counts - 1) // 2, pair_name_bytes(batch, counts)


def _within_limits(batch: Batch, recipe: Recipe, reading: Reading) -> Batch:
    if recipe.degree == 2:
        problem = (
            f"the row has more than {limits.MAX_PAIRED_FEATURES:,} features, the limit under --degree 2. "
            "Use --degree 1, or fewer features."
        )
        batch = _without(batch, paired_counts(batch) > limits.MAX_PAIRED_FEATURES, reading, problem)
    units = unit_indptr(batch)
    nonzeros, name_bytes = _final_sizes(batch, recipe)
    too_large = np.zeros(batch.rows, bool)
    too_large[units[:-1][np.diff(units) > limits.MAX_SEQUENCE_ITEMS]] = True
    too_large[units[:-1][row_sums(units, name_bytes) > limits.MAX_NAME_BYTES]] = True
    sizes = row_sums(units, nonzeros)
    for unit in np.flatnonzero(sizes > limits.MAX_FEATURES):
        start, stop = batch.indptr[units[unit : unit + 2]]
        is_used = np.zeros(len(batch.keys), bool)
        is_used[batch.columns[start:stop]] = True
        features = int(np.count_nonzero(is_used))
        features += min(features**2 // 2, sizes[unit] - (stop - start)) if recipe.degree == 2 else 0
        too_large[units[unit]] |= sizes[unit] > limits.MAX_NONZEROS or features > limits.MAX_FEATURES
    what = "row" if batch.sequence_indptr is None else "sequence"
    problem = (
        f"the {what} here is over the limit of {limits.MAX_NONZEROS:,} non-zeros, {limits.MAX_FEATURES:,} different "
        f"features, {limits.MAX_SEQUENCE_ITEMS:,} items or {limits.MAX_NAME_BYTES >> 20} MB of feature names. "
        "Split it, or use fewer features."
    )
    return _without(batch, too_large, reading, problem)


def _with_constants(batch: Batch, recipe: Recipe) -> Batch:
    """--bias and --boundaries."""
    rows = {"(bias)": np.arange(batch.rows)} if recipe.bias else {}
    if recipe.boundaries and batch.sequence_indptr is not None:
        rows |= {"(start)": batch.sequence_indptr[:-1], "(end)": batch.sequence_indptr[1:] - 1}
    if not rows:
        return batch
    given = len(batch.keys)
    keys = np.array([key_of(name) for name in rows], np.uint64)
    all_rows = np.concatenate(list(rows.values()))
    places = batch.indptr[all_rows + 1]
    columns = np.repeat(given + np.arange(len(rows)), [len(chosen) for chosen in rows.values()])
    order = np.argsort(all_rows, kind="stable")  # empty rows share a place
    batch = replace(
        batch,
        indptr=batch.indptr + np.concatenate(([0], np.cumsum(np.bincount(all_rows, minlength=batch.rows)))),
        columns=np.insert(batch.columns, places[order], columns[order]),
        values=None if batch.values is None else np.insert(batch.values, places, 1),
        keys=np.concatenate((batch.keys, keys)),
        names=joined(batch.names or no_names(given), Strings.of(list(rows))),
    )
    # The input may have a feature of the same name, and the two are then one.
    twins = [(column, given + i) for i, key in enumerate(keys) for column in np.flatnonzero(batch.keys[:given] == key)]
    if not twins:
        return batch
    renumber = np.arange(len(batch.keys), dtype=np.int32)
    for column, constant in twins:
        renumber[constant] = column
    return take_rows(tidied(batch, renumber), np.arange(batch.rows))
