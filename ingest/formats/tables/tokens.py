"""Tables of sequences: a row has a list of tokens and a list of tags, or one token. A template gives the features."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import chain
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ooc_ingest.base.batch import Batch, Strings
from ooc_ingest.base.errors import UsageError
from ooc_ingest.base.escaping import quoted
from ooc_ingest.base.limits import RowLimits
from ooc_ingest.base.ranges import offsets_of
from ooc_ingest.base.reading import Reading
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.features.text.characters import pack
from ooc_ingest.formats.tables.cells import LISTS, as_list, as_spans, as_text
from ooc_ingest.formats.tables.columns import CATEGORY, LABEL, TEXT, WEIGHT, Schema
from ooc_ingest.formats.tables.labels import class_name, row_labels
from ooc_ingest.formats.tables.lists import parse_nested
from ooc_ingest.formats.tables.table import Table
from ooc_ingest.formats.tables.values import values_of

if TYPE_CHECKING:
    from ooc_ingest.features.template.expansion import Expander

_USUAL_TOKENS = ("tokens", "words", "token", "word")
_USUAL_TAGS = ("label", "labels", "tags", "ner_tags", "tag")


def settle_tokens(recipe: Recipe, sample: Mapping[str, Sequence[Any]], source: str, labelled: bool) -> Recipe:
    """The template's columns are those of --text and then those of --category. No other is read."""
    from ooc_ingest.features.template.syntax import builtin_template, parse_template

    idle = {"--ngrams": (recipe.ngrams or 1) > 1, "--chars": recipe.chars, "--label-sep": recipe.label_sep}
    for flag in (flag for flag, given in (idle | {"a second --label": recipe.label_columns}).items() if given):
        raise UsageError(f"{flag} is not for sequences, where a token has one tag and a template. Leave it out.")
    label = recipe.label or (next(_among(_USUAL_TAGS, sample), "label") if labelled else None)
    worded = [name for name, cells in sample.items() if name != label and _are_words(cells)]
    usual = list(_among(_USUAL_TOKENS, sample)) or (worded if len(worded) == 1 else ["tokens"])
    recipe = replace(recipe, sequences=True, label=label, text=recipe.text or tuple(usual[:1]))
    Schema(recipe, sample, source).require([LABEL] * labelled + [WEIGHT, TEXT, CATEGORY], UsageError)
    if not recipe.sequence_by:
        _refuse_single_tokens(sample.get(recipe.text[0], ()), source)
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


def _among(usual: Sequence[str], header: Iterable[str]) -> Iterator[str]:
    """The header's spelling of each of the usual names that it has."""
    spellings = {name.lower(): name for name in header}
    return (spellings[name] for name in usual if name in spellings)


def _refuse_single_tokens(cells: Sequence[Any], source: str) -> None:
    if len(cells) >= 5 and all(isinstance(cell, str) and len(cell.split()) <= 1 for cell in cells):
        raise UsageError(
            f"{source}: each row has one token, so each would be a sequence of its own. Name the column that tells "
            "the sequences apart, such as a sentence's number, with --sequence-by COL."
        )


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


class _Sequence(NamedTuple):
    """Each list has an item for each token. Those of a sequence without tokens have one, where that is noted."""

    columns: list[list[Any]]  # as the recipe lists them
    tags: list[Any]
    weight: float
    lines: list[int]  # or one
    carried: list[list[str]]  # as the schema lists them; or one
    fault: tuple[int, str] | None  # with its line


def sequence_batches(tables: Iterable[Table]) -> Iterator[Batch]:
    """At prediction a row without tokens is a batch of no rows and one sequence, so that it gets an answer."""
    tables = iter(tables)
    if (first := next(tables, None)) is None:
        return
    maker = _BatchMaker(first.schema, first.reading)
    chunks = map(_rows_of, chain([first], tables))
    del first
    for sequences in _joined_tokens(chunks, maker) if maker.recipe.sequence_by else chunks:
        yield from maker.batches(sequences)


def _rows_of(table: Table) -> list[_Sequence]:
    """Each row as a sequence. Under --sequence-by, that is one token."""
    recipe, missing = table.schema.recipe, [None] * len(table)
    values = values_of(table)
    label = next((column.name for column in table.columns if column.kind == LABEL), "")
    tags = as_list(table.whole.get(label, missing) if table.labels is None else table.labels)
    columns = [as_list(table.whole.get(name, missing)) for name, _ in recipe.columns or ()]
    carried = [as_spans(table.carried[name]).tolist() for name in table.schema.carried.values()]
    weights = [1.0] * len(table) if values.weights is None else values.weights.tolist()
    faults = values.faults | table.cell_faults | table.faults
    items: Any = (lambda cell: [cell]) if recipe.sequence_by else _items
    rows = []
    for row, line in enumerate(table.lines.tolist()):
        own = [items(column[row]) for column in columns]
        count = max(len(own[0] or ()), 1)
        fault = (line, faults[row]) if row in faults else None
        cells = [[column[row]] * count for column in carried]
        rows.append(_Sequence(own, items(tags[row]), weights[row], [line] * count, cells, fault))
    return rows


def _joined_tokens(chunks: Iterable[list[_Sequence]], maker: _BatchMaker) -> Iterator[list[_Sequence]]:
    """Runs of rows that name the same sequence. A row that names none goes on with the one above it."""
    name_at = list(maker.schema.carried).index(str(maker.recipe.sequence_by))
    last: _Sequence | None = None
    for tokens in chunks:
        finished = []
        for token in tokens:
            if last is None or token.carried[name_at][0].strip() not in ("", last.carried[name_at][0].strip()):
                finished += [last] if last else []
                last = token
            elif len(last.lines) <= maker.most_tokens:  # one more is enough to refuse it
                for own, (cell,) in zip(
                    [*last.columns, last.tags, last.lines], [*token.columns, token.tags, token.lines], strict=True
                ):
                    own.append(cell)
                for own, (cell,) in zip(last.carried, token.carried, strict=True):
                    own.append(cell or own[0])
                last = last._replace(fault=last.fault or token.fault)
        yield finished
    yield [last] if last else []


class _BatchMaker:
    def __init__(self, schema: Schema, reading: Reading) -> None:
        self.schema, self.recipe, self._reading = schema, schema.recipe, reading
        assert self.recipe.template is not None
        self._limits = RowLimits.within(reading.memory)
        self._expander = _expander(self.recipe.template, self._limits)
        self._per_token = max(self._expander.features_per_item, 1)
        self.most_tokens = self._expander.most_items
        self._tag_recipe = Recipe(class_names=self.recipe.class_names)

    def batches(self, sequences: list[_Sequence]) -> Iterator[Batch]:
        held: list[_Sequence] = []
        tokens = 0
        for sequence in filter(None, map(self._checked, sequences)):
            count = len(sequence.columns[0])
            is_answered = not count and not self._reading.labels_required
            if held and (is_answered or (tokens + count) * self._per_token > self._reading.batch_nonzeros):
                yield from self._within_limits(held)
                held, tokens = [], 0
            if is_answered:
                yield from self._within_limits([sequence])
            elif count:
                held.append(sequence)
                tokens += count
        if held:
            yield from self._within_limits(held)

    def _checked(self, sequence: _Sequence) -> _Sequence | None:
        """None if it is a bad row."""
        problem = None if sequence.fault else self._problem(sequence)
        if sequence.fault or problem:
            self._reading.reject(self.schema.source, *(sequence.fault or (sequence.lines[0], str(problem))))
            return None
        count = len(sequence.columns[0])
        return sequence if _are_plain(sequence.tags, count) else sequence._replace(tags=[None] * count)

    def _problem(self, sequence: _Sequence) -> str | None:
        tokens, tags = sequence.columns[0], sequence.tags
        for (name, _), column in zip(self.recipe.columns or (), sequence.columns, strict=True):
            if column is None or not _are_plain(column, len(column)):
                return f"the column {quoted(name)} is not a list of tokens. Give a list of strings."
            if len(column) != len(tokens):
                return f"{quoted(name)} has {len(column)} items for {len(tokens)} tokens. Give one each."
        if len(tokens) > self.most_tokens:
            limit = f"the limit of {self.most_tokens:,} tokens for this template"
            return f"the sequence passes {limit}. Split it.{self._limits.remedy}"
        if not self._reading.labels_required:
            return None
        if not _are_plain(tags or [], len(tokens)):
            return f"there are {len(tokens)} tokens and {len(tags or [])} tags. Give a list of one tag each."
        names = self.recipe.class_names
        if any(tag is None or tag != tag or not class_name(str(tag).strip(), names) for tag in set(tags or ())):
            return "a tag is empty. Give each token a tag."
        return None

    def _within_limits(self, sequences: list[_Sequence]) -> Iterator[Batch]:
        if batch := self._batch(sequences):
            yield batch
        elif half := len(sequences) // 2:
            yield from self._within_limits(sequences[:half])
            yield from self._within_limits(sequences[half:])
        else:
            self._reading.reject(
                self.schema.source,
                sequences[0].lines[0],
                f"the sequence passes the limit of {self._limits.features:,} different features or "
                f"{self._limits.name_bytes >> 20} MB of names. Split it.{self._limits.remedy}",
            )

    def _batch(self, sequences: list[_Sequence]) -> Batch | None:
        lengths = np.array([len(sequence.columns[0]) for sequence in sequences])
        columns = [_strings(_chained(own)) for own in zip(*(sequence.columns for sequence in sequences), strict=True)]
        read = _chained(columns[column] for column in self._expander.columns)
        if (batch := self._expander.expand_strings(read, offsets_of(lengths))) is None:
            return None
        tags, reading = _chained(sequence.tags for sequence in sequences), self._reading
        labels = row_labels(tags, None, self._tag_recipe)
        batch.label_indptr, batch.labels, batch.label_names = offsets_of(labels.counts), labels.labels, labels.names
        batch.source = self.schema.source
        if batch.rows:
            batch.weights = np.repeat(np.array([sequence.weight for sequence in sequences], np.float32), lengths)
            batch.lines = np.array(_chained(sequence.lines for sequence in sequences), np.int64)
        if batch.rows and reading.echo:
            named = [class_name(tag, self.recipe.class_names) for tag in _strings(tags)]
            batch.text = pack(["\t".join(cells).removesuffix("\t") for cells in zip(*columns, named, strict=True)])
        by_column = zip(*(sequence.carried for sequence in sequences), strict=True)
        carried = {name: Strings.of(_chained(own)) for name, own in zip(self.schema.carried, by_column, strict=True)}
        batch.ids, batch.cells = carried.get(reading.id or ""), {name: carried[name] for name in reading.carried}
        return batch


def _chained(lists: Iterable[list[Any]]) -> list[Any]:
    return list(chain.from_iterable(lists))


def _are_plain(items: list[Any] | None, count: int) -> bool:
    return items is not None and len(items) == count and {*map(type, items)}.isdisjoint((dict, *LISTS))


def _strings(items: list[Any]) -> list[str]:
    return items if set(map(type, items)) <= {str} else ["" if item is None else as_text(item) for item in items]
