"""From sources and a recipe to finished batches. The same call serves ingest and prediction."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from importlib import import_module
from typing import TYPE_CHECKING, Any

from ooc_ingest.base.errors import DataError, UsageError
from ooc_ingest.base.reading import Reading
from ooc_ingest.features.recipe import FORMATS, Recipe
from ooc_ingest.formats.decoding import text_blocks
from ooc_ingest.formats.detect import TABLES, detect_format, is_parquet, table_format
from ooc_ingest.formats.source import Source

if TYPE_CHECKING:
    from ooc_ingest.base.batch import Batch

_ALWAYS_SEQUENCES = ("conll", "crfsuite")
_FORMATS_OF_OPTION = {
    "template": ("conll",),
    "sequences": ("libsvm", "vw", *_ALWAYS_SEQUENCES),
    "label": ("conll", *TABLES),
    **dict.fromkeys(("text", "category", "decimal", "weight", "label_sep", "ngrams"), TABLES),
}


def resolve_recipe(recipe: Recipe, sources: Sequence[Source]) -> Recipe:
    """Settle what the flags leave open, by looking at the input. A recipe that is settled comes back equal."""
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
        found = detect_format(first, recipe)
        for other in filled:
            _check_same_format(other, recipe, first, found)
        recipe = replace(recipe, format=found)
    recipe = _checked(recipe)
    reader = _reader(first, recipe)
    return reader.resolve(recipe, first) if hasattr(reader, "resolve") else recipe


def read_batches(source: Source, recipe: Recipe, reading: Reading | None = None) -> Iterator[Batch]:
    """The rows of a source, with every step of a settled recipe applied. No batch is empty."""
    from ooc_ingest.features.steps import apply_steps

    reading = reading or Reading()
    if _in_memory(source):
        batches = source.read(recipe, reading)  # type: ignore[attr-defined]
    else:
        batches = _reader(source, recipe).read(source, recipe, reading)
    for batch in batches:
        if batch.rows:
            yield from apply_steps(batch, recipe, reading)


def _in_memory(source: Source) -> bool:
    return hasattr(source, "read")


def _reader(source: Source, recipe: Recipe) -> Any:
    name = recipe.format
    if name not in FORMATS[1:]:
        raise UsageError(f"{source.name} can't be read as {name!r}. Give --format: {', '.join(FORMATS[1:])}.")
    if name in TABLES:
        # The table formats give the same features, so a model of one takes the others.
        found = table_format(source, recipe.encoding)
        name = name if found == "csv" and recipe.columns is None else found
    return import_module(f"ooc_ingest.formats.{'tables' if name in TABLES else 'lines'}.{name}")


def _is_empty(source: Source, encoding: str | None) -> bool:
    if _in_memory(source) or is_parquet(source):
        return False
    with closing(text_blocks(source, encoding, size=1 << 12, peek=True)) as blocks:
        return all(block.data.isspace() for block in blocks)


def _check_same_format(source: Source, recipe: Recipe, first: Source, expected: str) -> None:
    found = expected
    if not _in_memory(source):
        with suppress(UsageError):
            found = detect_format(source, recipe)
    # A short CoNLL or CRFsuite file can look like a table; the other formats are unmistakable.
    if found != expected and found not in ("csv", *_ALWAYS_SEQUENCES) and not {found, expected} <= set(TABLES):
        raise DataError(
            f"{source.name} looks like {found}, but {first.name} looks like {expected}, and a store takes one format. "
            "Leave one out, or name the format of both with --format."
        )


def _checked(recipe: Recipe) -> Recipe:
    if recipe.format in FORMATS:
        for option, formats in _FORMATS_OF_OPTION.items():
            if getattr(recipe, option) != getattr(Recipe, option) and recipe.format not in formats:
                raise UsageError(
                    f"--{option.replace('_', '-')} is for {', '.join(formats)} input, but the format is "
                    f"{recipe.format}. Leave it out, or name another --format."
                )
    recipe = replace(recipe, sequences=recipe.sequences or recipe.format in _ALWAYS_SEQUENCES)
    if recipe.boundaries and not recipe.sequences:
        raise UsageError("--boundaries marks the ends of sequences, and this input has none. Add --sequences.")
    return recipe
