"""What a table's first rows show: each column's kind, which the first ingest freezes, and the form of its labels."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

from ooc_ingest.base.errors import UsageError
from ooc_ingest.base.escaping import quoted
from ooc_ingest.base.reading import Reading
from ooc_ingest.features.labels import are_codes, normal_label
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.formats.source import Source
from ooc_ingest.formats.tables.columns import (
    CATEGORY,
    CODE,
    DATE,
    FLAG,
    LABEL,
    LIST,
    MIXED,
    NESTED,
    NOT_FINITE,
    NUMBER,
    PLACEHOLDERS,
    TEXT,
    WEIGHT,
    Schema,
    is_ingest,
    named_columns,
)
from ooc_ingest.formats.tables.doubts import counts_rows, doubts, is_prose
from ooc_ingest.formats.tables.labels import LISTS, settle_labels
from ooc_ingest.formats.tables.lists import are_nested, parse_nested
from ooc_ingest.formats.tables.numbers import readings
from ooc_ingest.formats.tables.partitions import partition_of
from ooc_ingest.formats.tables.records import Sample, sample_columns
from ooc_ingest.formats.tables.tokens import refuse_token_lists, settle_tokens

_PLAIN_NUMBER = re.compile(r"-?[0-9]+(\.[0-9]+)?")
_LEADING_ZERO = re.compile(r"0[0-9]+")
_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}([T ][0-9].*)?")
_SAVED_INDEX = re.compile(r"Unnamed: 0(\.[0-9]+)*|level_[0-9]+|__index_level_[0-9]+__|__null_dask_index__")
_ROW_NUMBERS = (
    "X",
    "...1",
    "_c0",
    "column0",
    "column_0",
    "Column1",
)  # a nameless column, once other tools have read it


def may_be_index(name: str, position: int) -> bool:
    """Whether the numbers in a column matter to what it is taken for."""
    return position == 0 or name in ("index", *_ROW_NUMBERS)


def open_schema(
    recipe: Recipe,
    sample: Sample,
    source: Source,
    reading: Reading,
    fixed: bool,
    labelled: bool = True,
    index: Collection[str] = (),
) -> Schema:
    """A settled recipe's columns in one input, checked. An ingest is warned of those that look misread."""
    nested = [name for name, kind in recipe.columns or () if kind == NESTED and name in sample]
    schema = _schema(recipe, _parsed(sample, nested, recipe), source, index)
    schema.check(reading, fixed, labelled)
    if is_ingest(reading) and recipe.spelling > 1 and not recipe.sequences:
        for doubt in doubts(schema, sample):
            reading.warn(doubt)
    return schema


def settle_columns(
    recipe: Recipe, sample: Sample, source: Source, typed: bool, labelled: bool = True, index: Collection[str] = ()
) -> Recipe:
    """Freeze each column's kind from its first cells.

    In a `typed` input, numbers don't come as strings. Unless it is `labelled`, its labels come beside it. `index` has
    the columns that the input itself calls an index.
    """
    recipe = replace(recipe, id=recipe.id or recipe.key)
    schema, given = _schema(recipe, sample, source, index), set(sample)
    is_tokens = recipe.sequences or recipe.template is not None
    if recipe.spelling > 1:
        kinds = MIXED, CATEGORY
        printed = [name for name in sample if (is_tokens or schema[name].kind in kinds) and _is_printed(sample[name])]
        sample = _parsed(sample, printed, recipe)
    if is_tokens:
        return settle_tokens(recipe, sample, source.name, labelled)
    schema = _schema(recipe, sample, source, index)
    schema.require([LABEL, FLAG] * labelled + [WEIGHT, TEXT, CATEGORY], UsageError)
    for flag, column in (("key", recipe.key), ("split-by", recipe.split_by), ("id", recipe.id)):
        if column and not schema.spelt(column, schema.header):
            raise UsageError(schema.lacks(column, flag))
    columns, flagged = [], named_columns(recipe)
    label = recipe.label or ("label" if labelled and not recipe.label_columns else None)
    settled = replace(
        recipe, multilabel=recipe.multilabel or recipe.label_sep is not None or bool(recipe.label_columns)
    )
    for written, cells in (sample | {name: [value] for name, value in schema.partition.items()}).items():
        name, kind, _ = schema[written]
        if kind == LABEL and not labelled and recipe.label is None:
            name, kind = written, MIXED
        if kind == LABEL:
            refuse_token_lists(written, sample, source.name)
            settled = settle_labels(replace(settled, label=label), cells)
        elif kind == MIXED:
            # One file shows one value of a partition, and those are few.
            kind = CATEGORY if written in schema.partition else _kind_of(cells, typed or written not in given)
            if kind == CATEGORY and not recipe.text and is_prose(cells, spaces=6, fewest=20):
                raise UsageError(
                    f"{source.name}: the column {quoted(name)} looks like free text. Use --text for its words, "
                    "--category for its whole cells, or --ignore, followed by its name."
                )
        if kind in (TEXT, NUMBER, CATEGORY, MIXED) or name not in flagged:
            columns.append((name, _form_of(cells, kind) if recipe.spelling > 1 else kind))
    return replace(settled, label=label, columns=tuple(columns))


def _schema(recipe: Recipe, sample: Sample, source: Source, index: Collection[str]) -> Schema:
    if recipe.spelling == 1:
        return Schema(recipe, sample, source.name)
    # Rows from Python settle no columns, so there a later `index` may be a feature that the model has.
    unsure = recipe.columns is not None and recipe.format == "jsonl"
    saved = [name for name, cells in sample.items() if _SAVED_INDEX.fullmatch(name) or _is_index(name, cells, unsure)]
    return Schema(recipe, sample, source.name, partition_of(source, named_columns(recipe)), [*index, *saved])


def _is_index(name: str, cells: Sequence[Any], unsure: bool) -> bool:
    """Whether a column with a name that others use too holds what an index would."""
    if unsure or name not in ("index", *_ROW_NUMBERS):
        return False
    if name != "index":
        return len(cells) > 2 and counts_rows(cells)
    written = set(map(str, cells))
    return len(written) == len(cells) > 1 and not any(re.fullmatch(r"-?[0-9]*[.,][0-9]+", cell) for cell in written)


def _filled(cells: Sequence[Any]) -> list[str]:
    strings = [cell.strip() for cell in cells if isinstance(cell, str)]
    return [cell for cell in strings if cell and cell.lower() not in PLACEHOLDERS]


def _is_printed(cells: Sequence[Any]) -> bool:
    return are_nested(cell for cell in cells if isinstance(cell, str) and _filled([cell]))


def _parsed(sample: Sample, names: list[str], recipe: Recipe) -> Sample:
    """With the lists and dicts that these columns' strings spell, and the columns inside them."""
    sample = dict(sample)
    for name in names:
        records = ({name: parse_nested(cell) if isinstance(cell, str) else cell} for cell in sample[name])
        sample |= sample_columns(records, named_columns(recipe))
    return sample


def _kind_of(cells: Sequence[Any], typed: bool) -> str:
    strings = _filled(cells)
    numbers = sum(isinstance(cell, int | float) and not isinstance(cell, bool) for cell in cells)
    if typed:
        # A number in quotes is a code, unless it has a fraction. But no writer of numbers spells one in two ways.
        if all(map(_PLAIN_NUMBER.fullmatch, strings)) and any("." in cell for cell in strings):
            written = set(strings)
            return CATEGORY if len(set(map(normal_label, written))) < len(written) and are_codes(written) else NUMBER
        return NUMBER if numbers and numbers >= len(strings) else CATEGORY if strings else MIXED
    if any(map(_LEADING_ZERO.fullmatch, strings)):  # codes, such as postcodes
        return CATEGORY
    numeric = {
        cell for cell in set(strings) if _PLAIN_NUMBER.fullmatch(cell) or readings(cell) or NOT_FINITE.fullmatch(cell)
    }
    return (
        MIXED if not strings else NUMBER if 2 * sum(cell in numeric for cell in strings) >= len(strings) else CATEGORY
    )


def _form_of(cells: Sequence[Any], kind: str) -> str:
    """The kind, or a narrower form of it."""
    if kind not in (CATEGORY, MIXED):
        return kind
    if any(issubclass(given, (dict, *LISTS)) for given in set(map(type, cells))):
        return LIST if kind == CATEGORY else NESTED
    strings = set(_filled(cells))
    if kind == CATEGORY and strings and all(map(_DATE.fullmatch, strings)):
        return DATE
    return CODE if kind == CATEGORY and are_codes(strings) else kind
