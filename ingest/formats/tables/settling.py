"""What a table's first rows show: each column's kind, which the first ingest freezes, and the form of its labels."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from difflib import get_close_matches
from typing import Any

from ooc_ingest.base.errors import UsageError
from ooc_ingest.base.reading import Reading
from ooc_ingest.features import spelling
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.formats.source import Source
from ooc_ingest.formats.tables.columns import (
    ANY_KEYS,
    CATEGORY,
    FLAG,
    IGNORED,
    LABEL,
    MIXED,
    NESTED,
    NUMBER,
    SAMPLE_ROWS,
    TEXT,
    TIME,
    WEIGHT,
    Schema,
    folded,
    is_ingest,
    named_columns,
)
from ooc_ingest.formats.tables.doubts import counts_rows, doubts
from ooc_ingest.formats.tables.label_forms import settle_label_columns, settle_labels
from ooc_ingest.formats.tables.lists import are_nested, parse_nested
from ooc_ingest.formats.tables.partitions import partition_of
from ooc_ingest.formats.tables.records import Sample, sample_columns
from ooc_ingest.formats.tables.roles import filled, form_of, format_of_times, infer_role, sole_role
from ooc_ingest.formats.tables.tokens import refuse_token_lists, settle_tokens

_SAVED_INDEX = re.compile(r"Unnamed: 0(\.[0-9]+)*|level_[0-9]+|__index_level_[0-9]+__|__null_dask_index__")
_ROW_NUMBERS = (
    "X",
    "...1",
    "_c0",
    "column0",
    "column_0",
    "Column1",
)  # a nameless column, once other tools have read it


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
    if not recipe.sequences:
        for doubt in doubts(schema, sample, is_ingest(reading)):
            reading.warn(doubt)
    return schema


def settle_columns(
    recipe: Recipe, sample: Sample, source: Source, typed: bool, labelled: bool = True, index: Collection[str] = ()
) -> Recipe:
    """Freeze each column's role from its first cells.

    In a `typed` input, numbers don't come as strings. Unless it is `labelled`, its labels come beside it. `index` has
    the columns that the input itself calls an index.
    """
    recipe = replace(recipe, id=recipe.id or recipe.key)
    schema, own_columns = _schema(recipe, sample, source, index), set(sample)
    is_tokens = recipe.sequences or recipe.template is not None
    may_nest = [name for name in sample if is_tokens or schema[name].kind in (MIXED, CATEGORY)]
    sample = _parsed(sample, [name for name in may_nest if _is_printed(sample[name])], recipe)
    schema = _schema(recipe, sample, source, index)
    for flag, column in (
        ("key", recipe.key),
        ("split-by", recipe.split_by),
        ("sequence-by", recipe.sequence_by),
        ("id", recipe.id),
    ):
        if column and not schema.spelt(column, schema.header):
            raise UsageError(schema.lacks(column, flag))
    if is_tokens:
        return settle_tokens(recipe, sample, source.name, labelled)
    schema.require([LABEL, FLAG] * labelled + [WEIGHT, TEXT, CATEGORY, NUMBER], UsageError)
    _check_ignored(schema)
    flagged = named_columns(recipe)
    label = recipe.label or ("label" if labelled and not recipe.label_columns else None)
    settled = settle_label_columns(replace(recipe, label=label), sample)
    roles, left_out, time_formats = {}, {}, []
    for written, cells in (sample | {name: [value] for name, value in schema.partition.items()}).items():
        name, kind, _ = schema[written]
        if kind == LABEL and label is None:
            name, kind = written, MIXED
        if kind == LABEL:
            refuse_token_lists(written, sample, source.name)
            settled = settle_labels(settled, cells)
        elif kind == MIXED and written in schema.partition:  # one file shows only one of its values
            roles[name] = form_of(cells, CATEGORY)
        elif kind == MIXED:
            roles[name] = infer_role(name, cells, typed or written not in own_columns)
            if roles[name] == IGNORED:
                left_out[name] = cells
            elif roles[name] == TIME and (form := format_of_times(cells)):
                time_formats.append((name, form))
        elif kind in (TEXT, NUMBER, CATEGORY) or name not in flagged:
            roles[name] = form_of(cells, kind)
    if set(roles.values()) == {IGNORED}:
        roles |= {name: sole_role(cells, typed) for name, cells in left_out.items()}
    texts = dict.fromkeys([*recipe.text, *(name for name, role in roles.items() if role == TEXT)])
    return replace(settled, text=tuple(texts), columns=tuple(roles.items()), time_formats=tuple(time_formats))


def _check_ignored(schema: Schema) -> None:
    """Refuse a name of --ignore that is no column and no feature of one, since the column that was meant would stay."""
    header = set(map(folded, schema.header))
    for name in schema.recipe.ignore:
        starts = {name, *(name[: mark.start()] for mark in re.finditer(r"[=.*]", name))}
        if not header.isdisjoint(map(folded, starts)):
            continue
        # In JSON a rare key may come further down.
        if schema.recipe.format not in ANY_KEYS or get_close_matches(folded(name), header, 1, 0.7):
            raise UsageError(schema.lacks(name, "ignore"))


def _schema(recipe: Recipe, sample: Sample, source: Source, index: Collection[str]) -> Schema:
    if recipe.spelling < spelling.SAVED_INDEX_AND_PARTITIONS:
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


def _is_printed(cells: Sequence[Any]) -> bool:
    return are_nested(cell for cell in cells[:SAMPLE_ROWS] if isinstance(cell, str) and filled([cell]))


def _parsed(sample: Sample, names: list[str], recipe: Recipe) -> Sample:
    """With the lists and dicts that these columns' strings spell, and the columns inside them."""
    sample = dict(sample)
    for name in names:
        records = ({name: parse_nested(cell) if isinstance(cell, str) else cell} for cell in sample[name])
        sample |= sample_columns(records, named_columns(recipe))
    return sample
