"""A table's columns to a batch of rows of features, for ingest and for prediction."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ooc_ingest.base.batch import Batch, Strings
from ooc_ingest.base.errors import DataError
from ooc_ingest.base.limits import MAX_NAME_BYTES, RowLimits
from ooc_ingest.base.ranges import offsets_of
from ooc_ingest.base.reading import Job, Reading
from ooc_ingest.features.hashing import key_of, mixed_keys
from ooc_ingest.features.labels import normal_categories
from ooc_ingest.features.names import joined
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.features.rows import NO_VALUES, take_rows, take_strings
from ooc_ingest.features.text.cells import oversized_texts, text_batch
from ooc_ingest.features.vocabulary import contents, new_vocabulary
from ooc_ingest.formats.tables import kernels
from ooc_ingest.formats.tables.cells import Cells, Spans, as_spans, encode
from ooc_ingest.formats.tables.columns import CODE, DATE, SAMPLE_ROWS, TIME, is_ingest
from ooc_ingest.formats.tables.labels import RowLabels, table_labels
from ooc_ingest.formats.tables.table import Table, nonzeros_per_byte
from ooc_ingest.formats.tables.times import normal_date
from ooc_ingest.formats.tables.tokens import sequence_batches
from ooc_ingest.formats.tables.values import Values, values_of

_FEW_FEATURES = 1000  # a text that gives about so many is far below every limit


class Entries(NamedTuple):
    """Non-zeros in any order. Each has a code, and several codes may stand for one column of the batch."""

    rows: np.ndarray  # int32
    codes: np.ndarray  # int32
    column_of_code: np.ndarray  # int32, or NO_FEATURE
    values: np.ndarray  # float32, or empty if all are 1


class Features(NamedTuple):
    """Those of a table's numbers and categories."""

    entries: list[Entries]
    keys: np.ndarray
    names: Strings
    counts: np.ndarray  # int64 [rows]
    hashes: np.ndarray  # uint64 [rows]


def table_batches(tables: Iterable[Table], recipe: Recipe, reading: Reading) -> Iterator[Batch]:
    finished = map(Table.finish, tables)
    if recipe.sequences:
        return sequence_batches(finished)
    jobs = map(_batch_job, finished)
    return reading.run_jobs(jobs) if recipe.text else (job.call() for job in jobs)


def _batch_job(table: Table) -> Job:
    """Do all that changes the reading, and leave the features of the texts to the job."""
    reading, recipe = table.reading, table.schema.recipe
    labels, values = table_labels(table), values_of(table)
    features = _features(table, values)
    for _, cells in values.texts:
        _refuse_oversized(table, cells)
    problems = (labels.problems() if reading.labels_required else {}) | values.faults | table.cell_faults | table.faults
    kept = np.ones(len(table), np.bool_)
    for row, problem in sorted(problems.items()):
        reading.reject(table.schema.source, int(table.lines[row]), problem)
        kept[row] = False
    carried = {name: as_spans(table.carried[spelt]) for name, spelt in table.schema.carried.items()}
    hashes = _row_hashes(table, features, values, labels) if is_ingest(reading) else None
    if reading.wanted and hashes is not None and kept.any():
        good = np.flatnonzero(kept)
        kept[good] = reading.wanted(hashes[good], {name: carried[name][good].packed() for name in reading.carried})
    texts = [(name, cells._replace(values=cells.values.emptied(~kept[cells.rows]))) for name, cells in values.texts]
    text_bytes = sum(int(cells.values.lengths.sum()) for _, cells in texts)
    call = partial(_batch, table, features, values._replace(texts=texts), labels, carried, hashes, kept)
    return Job(call, text_bytes * nonzeros_per_byte(recipe) / reading.batch_nonzeros)


def _batch(
    table: Table,
    features: Features,
    values: Values,
    labels: RowLabels,
    carried: dict[str, Spans],
    hashes: np.ndarray | None,
    kept: np.ndarray,
) -> Batch:
    reading, recipe = table.reading, table.schema.recipe
    texts = [
        (cells.rows, text_batch(cells.values.packed(), name, recipe, reading.names)) for name, cells in values.texts
    ]
    batch = _joined_rows(table, features, texts)
    batch.label_indptr, batch.labels, batch.label_names = offsets_of(labels.counts), labels.labels, labels.names
    batch.source, batch.lines, batch.cell_hashes = table.schema.source, table.lines, hashes
    batch.weights = values.weights
    batch.text = None if table.echo is None else table.echo.packed()
    batch.ids = carried[reading.id].packed() if reading.id in carried else None
    batch.cells = {name: carried[name].packed() for name in reading.carried}
    return batch if kept.all() else take_rows(batch, np.flatnonzero(kept))


def _features(table: Table, values: Values) -> Features:
    """Each distinct category is spelt, named and hashed once, however many rows have it."""
    categories, fields, codes = encode(values.categories)
    categories = _normal_spellings(table, categories, fields)
    if not is_ingest(table.reading):
        _count_categories(table, categories, fields, zip(values.categories, codes, strict=True))
    filled = np.flatnonzero(categories.lengths)
    number_fields = np.flatnonzero(np.bincount(values.numbers.fields)).astype(np.int32)
    keys, names, category_columns, number_columns = _vocabulary(
        table, categories[filled], fields[filled], number_fields
    )
    column_of_code = np.full(len(fields), kernels.NO_FEATURE, np.int32)
    column_of_code[filled] = category_columns
    column_of_field = np.full(len(table.columns), kernels.NO_FEATURE, np.int32)
    column_of_field[number_fields] = number_columns
    for field, key in table.numbered.items():
        if column_of_field[field] != kernels.NO_FEATURE:
            keys[column_of_field[field]] = key
    entries = [Entries(values.numbers.rows, values.numbers.fields, column_of_field, values.numbers.values)]
    for cells, own_codes in zip(values.categories, codes, strict=True):
        entries.append(Entries(cells.rows, own_codes, column_of_code, NO_VALUES))
    counts, hashes = np.zeros(len(table), np.int64), np.zeros(len(table), np.uint64)
    for part in entries:
        bits = part.values.view(np.uint32)
        kernels.count_entries(part.rows, part.codes, part.column_of_code, bits, keys, counts, hashes)
    return Features(entries, keys, names, counts, hashes)


def _normal_spellings(table: Table, categories: Spans, fields: np.ndarray) -> Spans:
    """One spelling for each category, but codes stay as written."""
    forms = [column.form for column in table.columns]
    in_doubt = np.empty(len(fields), np.bool_)
    kernels.find_respelt(*categories.arrays(), in_doubt)
    if DATE in forms:
        in_doubt |= np.array([form == DATE for form in forms])[fields]
    places = np.flatnonzero(in_doubt)
    if not len(places):
        return categories
    written = list(map(str.strip, categories[places].tolist()))
    spelt = list(normal_categories(written, table.schema.recipe.spelling))
    for at, field in enumerate(fields[places].tolist()):
        if forms[field] == CODE:
            spelt[at] = written[at]
        elif forms[field] == DATE:
            spelt[at] = normal_date(spelt[at])
    return categories.replaced(places, Spans.of(spelt))


def _vocabulary(
    table: Table, categories: Spans, fields: np.ndarray, number_fields: np.ndarray
) -> tuple[np.ndarray, Strings, np.ndarray, np.ndarray]:
    """The keys and names of the features, and the column of each category and of each field of numbers."""
    names = [column.name for column in table.columns]
    # A number's feature is named by its column alone. Those prefixes follow the categories' own.
    prefixes = Spans.of([f"{name}=" for name in names] + names).packed()
    first_keys = np.array([table.schema.families.get(name, 0) for name in names] * 2, np.uint64)
    empty = np.zeros(len(number_fields), np.int64)
    strings = Spans(categories.data, np.append(categories.starts, empty), np.append(categories.stops, empty))
    prefix_of_string = np.concatenate((fields, number_fields + np.int32(len(names))))
    lengths = strings.lengths + np.diff(prefixes.offsets)[prefix_of_string]
    if lengths.sum() > MAX_NAME_BYTES:
        raise DataError(
            f"{table.schema.source}, line {table.lines[0]}: the names of the features from here on pass the limit of "
            f"{MAX_NAME_BYTES >> 20} MB. Shorten the columns' names and cells, or name a column of text with --text."
        )
    vocabulary = new_vocabulary(len(strings), int(lengths.sum()))
    name, columns = np.empty(lengths.max(initial=0), np.uint8), np.empty(len(strings), np.int32)
    kernels.intern_features(
        vocabulary, *strings.arrays(), prefix_of_string, prefixes.data, prefixes.offsets, first_keys, name, columns
    )
    return *contents(vocabulary), columns[: len(fields)], columns[len(fields) :]


def _count_categories(
    table: Table, categories: Spans, fields: np.ndarray, parts: Iterable[tuple[Cells, np.ndarray]]
) -> None:
    """Note the categories of the input's first rows, so that prediction can warn of unfamiliar ones."""
    reading = table.reading
    wanted_rows = SAMPLE_ROWS - reading.rows_counted
    if wanted_rows <= 0:
        return
    reading.rows_counted += len(table)
    counts = np.zeros(len(fields), np.int64)
    for cells, codes in parts:
        np.add.at(counts, codes[cells.rows < wanted_rows], 1)
    met = np.flatnonzero(counts * categories.lengths)
    for field, cell, count in zip(fields[met].tolist(), categories[met].tolist(), counts[met].tolist(), strict=True):
        column = table.columns[field]
        if column.form != TIME:
            if column.name not in reading.categories:
                reading.categories[column.name] = Counter()
            reading.categories[column.name][cell] += count


def _refuse_oversized(table: Table, cells: Cells) -> None:
    """Refuse the rows whose text is over a limit."""
    limits, recipe = RowLimits.within(table.reading.memory), table.schema.recipe
    cells = cells.where(cells.values.lengths * nonzeros_per_byte(recipe) > _FEW_FEATURES)
    too_long = cells.values.lengths > limits.line_bytes
    strings = cells.values.emptied(too_long).packed()
    for row in cells.rows[too_long | oversized_texts(strings, recipe, limits)].tolist():
        table.refuse_cell(
            row,
            f"the text is over the limit of {limits.nonzeros:,} features, {limits.features:,} different ones or "
            f"{limits.line_bytes >> 20} MB. Split it, or lower --ngrams or --chars.{limits.remedy}",
        )


def _row_hashes(table: Table, features: Features, values: Values, labels: RowLabels) -> np.ndarray:
    """A sum over each row's cells, so that neither the format nor the order of the columns changes it."""
    hashes = features.hashes
    for name, cells in values.texts:
        own = cells.values.hashes()
        np.add.at(hashes, cells.rows, mixed_keys(own ^ np.uint64(key_of(name))) * (own != 0))
    label_hashes = Spans.of(list(map(table.schema.recipe.label_name, labels.names))).hashes()
    np.add.at(hashes, np.repeat(np.arange(len(table)), labels.counts), label_hashes[labels.labels])
    if values.weights is not None:
        hashes += mixed_keys(values.weights.view(np.uint32).astype(np.uint64))
    return hashes


def _joined_rows(table: Table, features: Features, texts: list[tuple[np.ndarray, Batch]]) -> Batch:
    """Rows without labels. Each of `texts` has a row for each text, with the table's rows that those belong to."""
    if len(texts) == 1 and not len(features.keys) and not table.has_repeats:
        return texts[0][1]
    entries, counts, keys = list(features.entries), features.counts, features.keys
    names: Strings | None = features.names
    for rows, part in texts:
        lengths = np.diff(part.indptr)
        np.add.at(counts, rows, lengths)
        own_columns = np.arange(len(keys), len(keys) + len(part.keys), dtype=np.int32)
        own_values = NO_VALUES if part.values is None else part.values
        entries.append(Entries(np.repeat(rows, lengths), part.columns.view(np.int32), own_columns, own_values))
        keys = np.concatenate((keys, part.keys))
        names = None if names is None or part.names is None else joined(names, part.names)
    indptr = offsets_of(counts)
    cursors, columns = indptr[:-1].copy(), np.empty(indptr[-1], np.uint32)
    has_values = any(len(part.values) for part in entries)
    values = np.ones(len(columns), np.float32) if has_values else NO_VALUES
    for entry in entries:
        kernels.place_entries(*entry, cursors, columns, values)
    batch = Batch(indptr, columns, values if has_values else None, keys, names, indptr, np.empty(0, np.int32), [])
    if any("=" in column.name for column in table.columns):  # a column `a=b` has the name of a feature of `a`
        return _with_distinct_keys(batch)
    batch.tidy = not table.has_repeats
    return batch


def _with_distinct_keys(batch: Batch) -> Batch:
    batch.keys, firsts, renumber = np.unique(batch.keys, return_index=True, return_inverse=True)
    batch.columns = renumber.astype(np.uint32)[batch.columns]
    batch.names = None if batch.names is None else take_strings(batch.names, firsts)
    return batch
