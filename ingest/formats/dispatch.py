"""From sources and a recipe to finished batches. The same call serves ingest and prediction."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from importlib import import_module
from itertools import islice
from typing import TYPE_CHECKING, Any

from ooc_ingest.base.errors import DataError, OocError, UsageError
from ooc_ingest.base.formats import READERS, TABLES
from ooc_ingest.base.limits import RowLimits
from ooc_ingest.base.reading import Reading
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.formats.decoding import text_pieces
from ooc_ingest.formats.detect import detect_format, format_of
from ooc_ingest.formats.documents import Documents
from ooc_ingest.formats.label_checks import check_spellings
from ooc_ingest.formats.source import Source

if TYPE_CHECKING:
    from ooc_ingest.base.batch import Batch

_FLAGS = {"column_names": "--columns", "label_columns": "--label, given several times,"}


def resolve_recipe(recipe: Recipe, sources: Sequence[Source]) -> Recipe:
    """Settle what the flags leave open, by looking at the input. A recipe that is settled comes back equal."""
    if recipe.format == "text" and not recipe.sequences and recipe.columns is not None:
        recipe = _for_lines_of_text(recipe)
    if _is_settled(recipe) and sources and not _in_memory(sources[0]):
        return _checked(recipe)  # without a look, so that nothing waits on a pipe
    filled = (source for source in sources if not _is_empty(source, recipe.encoding))
    first: Any = next(filled, None)
    if first is None:
        if recipe.format != "auto":
            return _checked(recipe)
        where = sources[0].name if len(sources) == 1 else f"Each of the {len(sources)} inputs"
        raise DataError(f"{where} is empty: there are no rows to read. Check the path, and what wrote it.")
    if _in_memory(first):
        return first.resolve(recipe)
    if recipe.format == "auto":
        found = _detected(first, recipe)
        for other in filled:
            _check_same_format(other, recipe, first, found)
        recipe = replace(recipe, format=found)
    recipe = _checked(recipe)
    reader = _reader(_format(first, recipe))
    return recipe if _is_settled(recipe) else reader.resolve(recipe, first)


def read_batches(source: Source, recipe: Recipe, reading: Reading | None = None) -> Iterator[Batch]:
    """The rows of a source, with every step of a settled recipe applied.

    No batch is empty, but for a table's row without tokens at prediction, which still gets its answer.
    """
    from ooc_ingest.features.steps import apply_steps

    reading = reading or Reading()
    if _in_memory(source):
        batches = source.read(recipe, reading)  # type: ignore[attr-defined]
    else:
        source.live = reading.live and source.size is None
        if reading.memory is not None:
            source.limits = RowLimits.within(reading.memory)
        name = _format(source, recipe)
        if name == "conll" and recipe.format in TABLES:  # the tags are last, whatever the table called them
            recipe = replace(recipe, label=None)
        _check_id(reading.id, name)
        if source.warning:
            reading.warn(source.warning)
        if source.note:
            reading.remarks[source.note] = None
        batches = _reader(name).read(source, recipe, reading)
    for batch in batches:
        if batch.rows:
            check_spellings(batch.label_names, source.name, recipe, reading)
            yield from apply_steps(batch, recipe, reading)
        elif batch.sequence_indptr is not None and len(batch.sequence_indptr) == 2 and not reading.labels_required:
            yield batch


def describe_input(recipe: Recipe) -> str:
    """Say in a sentence how a resolved recipe reads its input."""
    if recipe.format == "conll":
        return f"Reading the input as conll, with columns counted from 0: {_reader('conll').describe(recipe)}."
    return f"Reading the input as {recipe.format}."


def first_labels(sources: Sequence[Source], recipe: Recipe) -> list[str]:
    """The labels of the first rows of the first file, or none if that can't be read twice, or at all."""
    files = [source for source in sources if source.size and not _in_memory(source)][:1]
    with suppress(OocError):
        for file in files:
            reading = Reading(names=False, skip_bad=1000, batch_nonzeros=1 << 16)
            return next((batch.label_names for batch in read_batches(file, resolve_recipe(recipe, files), reading)), [])
    return []


def _for_lines_of_text(recipe: Recipe) -> Recipe:
    """For a model of texts, each line is one. What the recipe says of a table's other columns doesn't apply."""
    of_tables = set(READERS["csv"].options) - set(READERS["fasttext"].options)
    return replace(recipe, format="fasttext", **{option: getattr(Recipe, option) for option in of_tables})


def _in_memory(source: Source) -> bool:
    return hasattr(source, "read")


def _is_settled(recipe: Recipe) -> bool:
    if recipe.format not in READERS:
        return False
    if recipe.format == "conll":
        return recipe.token_columns is not None
    return recipe.columns is not None or not hasattr(_reader(recipe.format), "resolve")


def _detected(source: Source, recipe: Recipe) -> str:
    return "folders" if isinstance(source, Documents) else detect_format(source, recipe)


def _format(source: Source, recipe: Recipe) -> str:
    if recipe.format not in READERS:
        raise UsageError(f"{source.name} can't be read as {recipe.format!r}. Give --format: {', '.join(READERS)}.")
    return "folders" if isinstance(source, Documents) else format_of(source, recipe)


def _reader(name: str) -> Any:
    return import_module(f"ooc_ingest.formats.{READERS[name].module}")


def _is_empty(source: Source, encoding: str | None) -> bool:
    if _in_memory(source) or isinstance(source, Documents) or source.kind in TABLES:
        return False
    with closing(text_pieces(source, encoding, size=1 << 12, peek=True)) as pieces:
        blank = (not piece.data.replace("\ufeff".encode(), b"").strip(b" \t\r\n\v\f\x1a") for piece in pieces)
        # What is peeked from a pipe is kept, so an endless run of blanks is left to the reader.
        return all(islice(blank, 1024)) and next(pieces, None) is None


def _check_same_format(source: Source, recipe: Recipe, first: Source, expected: str) -> None:
    found = expected
    if not _in_memory(source):
        with suppress(UsageError):
            found = _detected(source, recipe)
    # A short CoNLL or CRFsuite file can look like a table; the other formats are unmistakable.
    in_doubt = found == "csv" or READERS[found].sequences
    if found != expected and not in_doubt and not {found, expected} <= set(TABLES):
        raise DataError(
            f"{source.name} looks like {found}, but {first.name} looks like {expected}, and a store takes one format. "
            "Leave one out, or name the format of both with --format."
        )


def _check_id(column: str | None, name: str) -> None:
    if column is not None and ("id" not in READERS[name].options or (name == "vw" and column != "tag")):
        raise UsageError(
            f"--id {column} names nothing in {name} input. It takes a table's column, `tag` for vw, or `path` for "
            "class folders. Leave it out."
        )


def _checked(recipe: Recipe) -> Recipe:
    if recipe.format in READERS:
        own = READERS[recipe.format]
        for option in dict.fromkeys(option for format in READERS.values() for option in format.options):
            value = getattr(recipe, option)
            is_given = value not in (None, 1) if option == "ngrams" else value != getattr(Recipe, option)
            if is_given and option not in own.options:
                formats = ", ".join(name for name, format in READERS.items() if option in format.options)
                raise UsageError(
                    f"{_FLAGS.get(option, '--' + option.replace('_', '-'))} is for {formats} input, but the format is "
                    f"{recipe.format}. Leave it out, or name another --format."
                )
        _check_id(recipe.id, recipe.format)
        recipe = replace(recipe, sequences=recipe.sequences or own.sequences)
    if recipe.boundaries and not recipe.sequences:
        raise UsageError("--boundaries marks the ends of sequences, and this input has none. Add --sequences.")
    return recipe
