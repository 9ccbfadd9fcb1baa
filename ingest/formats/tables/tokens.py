"""Tables in which a row is a sequence: a list of tokens and a list of tags. A template gives the features."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import chain, pairwise
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from ooc_ingest.base.batch import Batch
from ooc_ingest.base.errors import UsageError
from ooc_ingest.base.escaping import quoted
from ooc_ingest.base.limits import RowLimits
from ooc_ingest.base.ranges import offsets_of
from ooc_ingest.base.reading import Reading
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.features.text.characters import pack
from ooc_ingest.formats.tables.columns import CATEGORY, LABEL, TEXT, WEIGHT, Schema
from ooc_ingest.formats.tables.labels import LISTS, as_text, row_labels
from ooc_ingest.formats.tables.lists import parse_nested

if TYPE_CHECKING:
    from ooc_ingest.features.template.expansion import Expander

_USUAL_TOKENS = ("tokens", "words")
_USUAL_TAGS = ("label", "labels", "tags", "ner_tags")


def settle_tokens(recipe: Recipe, sample: Mapping[str, Sequence[Any]], source: str, labelled: bool) -> Recipe:
    """The template's columns are those of --text and then those of --category. No other is read."""
    from ooc_ingest.features.template.syntax import builtin_template, parse_template

    idle = {"--ngrams": recipe.ngrams > 1, "--chars": recipe.chars, "--label-sep": recipe.label_sep}
    for flag in (flag for flag, given in (idle | {"a second --label": recipe.label_columns}).items() if given):
        raise UsageError(f"{flag} is not for sequences, where a token has one tag and a template. Leave it out.")
    label = recipe.label or (next((name for name in _USUAL_TAGS if name in sample), "label") if labelled else None)
    worded = [name for name, cells in sample.items() if name != label and _are_words(cells)]
    usual = [name for name in _USUAL_TOKENS if name in sample] or (worded if len(worded) == 1 else ["tokens"])
    recipe = replace(recipe, sequences=True, label=label, text=recipe.text or tuple(usual[:1]))
    Schema(recipe, sample, source).require([LABEL] * labelled + [WEIGHT, TEXT, CATEGORY], UsageError)
    names = [*recipe.text, *recipe.category]
    template = builtin_template(0, range(1, len(names))) if recipe.template is None else recipe.template
    for line, macro in parse_template(template).macros():
        if macro.column >= len(names):
            raise UsageError(
                f"The template, line {line.number}: there is no column {macro.column}. Columns count from 0, in the "
                f"order of --text and then --category, which name {', '.join(map(quoted, names))}."
            )
    columns = tuple((name, TEXT if name in recipe.text else CATEGORY) for name in names)
    return replace(recipe, template=template, columns=columns, token_columns=len(names))


def refuse_token_lists(label: str, sample: Mapping[str, Sequence[Any]], source: str) -> None:
    """Stop if the labels are a tag for each item of another column's lists, and not a set."""
    tags = [parse_nested(cell) if isinstance(cell, str) else cell for cell in sample.get(label, ())[:200]]
    if not tags or not all(isinstance(cell, LISTS) for cell in tags):
        return
    lengths = list(map(len, tags))
    repeats = any(len(set(map(str, cell))) < len(cell) for cell in tags)
    for name, cells in sample.items() if repeats or (len(tags) >= 20 and len(set(lengths)) > 3) else ():
        if name != label and _are_words(cells) and [len(cell) for cell in cells[:200] if cell is not None] == lengths:
            raise UsageError(
                f"{source}: {quoted(label)} has a tag for each item of {quoted(name)}, so this looks like tagging "
                f"data. Give --sequences --text {quoted(name)}. For a set of labels a row, list each once."
            )


def _are_words(cells: Sequence[Any]) -> bool:
    lists = [cell for cell in cells if cell is not None]
    if not all(isinstance(cell, LISTS) for cell in lists):
        return False
    return any(isinstance(item, str) for cell in lists[:20] for item in cell)


@lru_cache(maxsize=2)
def _expander(template: str, limits: RowLimits) -> Expander:
    from ooc_ingest.features.template.expansion import Expander
    from ooc_ingest.features.template.syntax import parse_template

    return Expander(parse_template(template), limits)


def _items(cell: Any) -> list[Any] | None:
    """A cell's tokens or tags: a list, a printed one, or a string with spaces between them."""
    if isinstance(cell, str):
        parsed = parse_nested(cell, numbers=False) if cell.lstrip().startswith(("[", "{", "array(")) else None
        return parsed if isinstance(parsed, list) and (len(parsed) != 1 or " " not in str(parsed[0])) else cell.split()
    return [] if cell is None else list(cell) if isinstance(cell, LISTS) else None


class TokenTable(Protocol):
    """What sequences need of the Table that gathered their cells."""

    schema: Schema
    reading: Reading
    limits: RowLimits
    lines: np.ndarray
    labels: Sequence[Any]
    tokens: dict[str, list[Any]]

    def refuse(self, row: int, problem: str) -> None: ...

    def carried_fields(self, rows: np.ndarray) -> dict[str, Any]: ...


class TokenRows:
    """A table's rows as sequences."""

    def __init__(self, table: TokenTable, weights: np.ndarray | None) -> None:
        recipe = table.schema.recipe
        assert recipe.template is not None
        self._table, self._weights, self._expander = table, weights, _expander(recipe.template, table.limits)
        self._names = [name for name, _ in recipe.columns or ()]
        empty = [None] * len(table.lines)
        self._columns: list[Any] = [list(map(_items, table.tokens.get(name, empty))) for name in self._names]
        self._tags: list[Any] = list(map(_items, table.labels))
        for row in range(len(table.lines)):
            if problem := self._problem(row):
                table.refuse(row, problem)

    def _problem(self, row: int) -> str | None:
        tokens, needs_tags = self._columns[0][row], self._table.reading.labels_required
        for name, column in zip(self._names, self._columns, strict=True):
            if column[row] is None or not {*map(type, column[row])}.isdisjoint((dict, *LISTS)):
                return f"the column {quoted(name)} is not a list of tokens. Give a list of strings."
            if len(column[row]) != len(tokens):
                return f"{quoted(name)} has {len(column[row])} items for {len(tokens)} tokens. Give one each."
        limits = self._table.limits
        most = min(limits.items, limits.nonzeros // max(self._expander.features_per_item, 1))
        if len(tokens) > most:
            return f"the sequence passes the limit of {most:,} tokens for this template. Split it.{limits.remedy}"
        tags = self._tags[row] or []
        if len(tags) != len(tokens) or not {*map(type, tags)}.isdisjoint((dict, *LISTS)):
            self._tags[row] = [None] * len(tokens)
            return f"there are {len(tokens)} tokens and {len(tags)} tags. Give a list of one tag each." * needs_tags
        if needs_tags and any(tag is None or tag != tag or not str(tag).strip() for tag in set(tags)):
            return "a tag is empty. Give each token a tag."
        return None

    def batches(self, good: np.ndarray) -> Iterator[Batch]:
        """At prediction a row without tokens is a batch of no rows and one sequence, so that it gets an answer."""
        table, rows = self._table, np.flatnonzero(good)
        lengths, start = np.array([len(self._columns[0][row]) for row in rows], np.int64), 0
        for empty in [] if table.reading.labels_required else np.flatnonzero(lengths == 0).tolist():
            yield from self._batches(rows[start:empty], lengths[start:empty])
            carried, start = table.carried_fields(rows[empty : empty + 1]), empty + 1
            bounds, keys = np.zeros(1, np.int64), np.empty(0, np.uint64)
            yield Batch(
                bounds, np.empty(0, np.uint32), None, keys, None, bounds, np.empty(0, np.int32), [],
                sequence_indptr=np.zeros(2, np.int64), source=table.schema.source, **carried,
            )  # fmt: skip
        yield from self._batches(rows[start:], lengths[start:])

    def _batches(self, rows: np.ndarray, lengths: np.ndarray) -> Iterator[Batch]:
        table, rows, indptr = self._table, rows[lengths > 0], offsets_of(lengths[lengths > 0])
        parts = -(-int(indptr[-1]) * max(self._expander.features_per_item, 1) // table.reading.batch_nonzeros)
        cuts = np.unique(np.searchsorted(indptr, np.linspace(0, indptr[-1], parts + 1)))
        pending = list(pairwise(cuts.tolist()))[::-1]
        while pending:
            first, stop = pending.pop()
            if batch := self._batch(rows[first:stop], indptr[first : stop + 1] - indptr[first]):
                yield batch
            elif stop - first > 1:
                pending += [((first + stop) // 2, stop), (first, (first + stop) // 2)]
            else:
                table.reading.reject(
                    table.schema.source,
                    int(table.lines[rows[first]]),
                    f"the sequence passes the limit of {table.limits.features:,} different features or "
                    f"{table.limits.name_bytes >> 20} MB of names. Split it.{table.limits.remedy}",
                )

    def _batch(self, rows: np.ndarray, indptr: np.ndarray) -> Batch | None:
        table, lengths = self._table, np.diff(indptr)
        columns = [_strings(list(chain.from_iterable(column[row] for row in rows))) for column in self._columns]
        read = list(chain.from_iterable(columns[column] for column in self._expander.columns))
        distinct = {token: index for index, token in enumerate(dict.fromkeys(read))}
        items = np.fromiter(map(distinct.__getitem__, read), np.int32, len(read))
        items = np.ascontiguousarray(items.reshape(len(self._expander.columns), indptr[-1]).T)
        expansion = self._expander.expand(pack([token or "_" for token in distinct]), items, indptr)
        if expansion is None:
            return None
        tags = list(chain.from_iterable(self._tags[row] for row in rows))
        labels, echo = row_labels(tags, None), None
        if table.reading.echo:
            echo = pack(["\t".join(cells).removesuffix("\t") for cells in zip(*columns, _strings(tags), strict=True)])
        of_token = np.repeat(rows, lengths)
        return Batch(
            expansion.indptr,
            expansion.columns,
            None,
            expansion.keys,
            expansion.names,
            offsets_of(labels.counts),
            labels.labels,
            labels.names,
            weights=None if self._weights is None else self._weights[of_token].astype(np.float32),
            sequence_indptr=indptr,
            source=table.schema.source,
            lines=table.lines[of_token],
            text=echo,
            **table.carried_fields(of_token),
        )


def _strings(items: list[Any]) -> list[str]:
    return items if set(map(type, items)) <= {str} else ["" if item is None else as_text(item) for item in items]
