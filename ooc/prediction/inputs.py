"""Input for a trained model: read by its recipe, a batch ahead, and with the memory that is left measured."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from ooc.model.saved import SavedModel
from ooc.options.predict import ModelOptions
from ooc.prediction.joining import larger_batches
from ooc.prediction.tiles import ShortOfMemory
from ooc_ingest.base.batch import Batch
from ooc_ingest.base.budget import Budget
from ooc_ingest.base.errors import BudgetError
from ooc_ingest.base.progress import Progress
from ooc_ingest.base.sizes import MB, format_size
from ooc_ingest.base.system import peak_resident_bytes
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.formats import Reading, Source, expand_inputs, read_batches, resolve_recipe

LEAST_ROOM = 8 * MB
_UNPACKED = 5  # a model in memory is about this many times as large as its file


def batch_nonzeros(memory: int) -> int:
    return 1 << 17 if memory < 384 * MB else 1 << 19


def reserve(memory: int) -> int:
    """What a predictor's room leaves out: compiling its kernels, formatted output, and the batches being read."""
    return 40 * MB + 112 * batch_nonzeros(memory)


def recipe_for(recipe: Recipe, sources: list[Source], **spelling: Any) -> Recipe:
    """A model's recipe, for input whose format, encoding or decimal mark may not be its training data's."""
    return resolve_recipe(dataclasses.replace(recipe, **spelling), sources)


def spelling_of(given: ModelOptions) -> dict[str, Any]:
    """The options that say how the input differs from the training data."""
    return {name: value for name in ("format", "encoding", "decimal") if (value := getattr(given, name))}


def find_sources(inputs: Any, recipe: Recipe, given: ModelOptions) -> list[Source]:
    """The files that some paths, folders and patterns stand for."""
    return expand_inputs(inputs, dataclasses.replace(recipe, **spelling_of(given)))


def read_all(
    sources: list[Source], recipe: Recipe, reading: Reading, progress: Progress, stage: str
) -> Iterator[Batch]:
    sizes = [source.size for source in sources]
    total = None if None in sizes else sum(filter(None, sizes))
    counted = [0]

    def count(size: int) -> None:
        counted[0] += size

    reading.on_bytes = count
    rows = 0
    for source in sources:
        for batch in read_batches(source, recipe, reading):
            rows += batch.rows
            progress.update(stage, counted[0], total, "bytes", f"{rows:,} rows")
            yield batch


@contextlib.contextmanager
def open_input(
    sources: list[Source],
    recipe: Recipe,
    given: ModelOptions,
    reading: Reading,
    budget: Budget,
    threads: int,
    log: Progress,
) -> Iterator[tuple[Iterable[Batch], int]]:
    """The batches of some files, and the bytes that a predictor may add inside the budget.

    The first batch is read before measuring, so that the reader and its compilation are counted as they are.
    """
    recipe, reading.batch_nonzeros = recipe_for(recipe, sources, **spelling_of(given)), batch_nonzeros(budget.size)
    reading.memory = budget.size
    batches = read_all(sources, recipe, reading, log, "Evaluating" if reading.labels_required else "Predicting")
    has_pipe = any(source.size is None for source in sources)
    reading.live = has_pipe and not reading.labels_required
    read_ahead = threads > 1 and not has_pipe  # a thread that waits on a pipe could not be interrupted
    first = list(itertools.islice(batches, 1))
    room = budget.left() - reserve(budget.size)
    with refusals(budget), ThreadPoolExecutor(1) as pool:
        if room < LEAST_ROOM:
            over = peak_resident_bytes() - budget.stated - budget.held
            raise ShortOfMemory("Predicting", max(LEAST_ROOM - room, over))
        yield _all_batches(first, batches, pool if read_ahead else None), room


def suited_to(
    model: SavedModel, batches: Iterable[Batch], reading: Reading, budget: Budget, room: int
) -> Iterable[Batch]:
    """Larger batches, as far as the budget turns out to allow, if the model is too large for the predictor's `room`."""
    if reading.live or _UNPACKED * model.file.size <= room:
        return batches
    # The predictor may not have used all its room yet.
    return larger_batches(batches, reading.batch_nonzeros, lambda: budget.stated - peak_resident_bytes() - room // 2)


@contextlib.contextmanager
def refusals(budget: Budget) -> Iterator[None]:
    """Restate a predictor's lack of room as a budget that would do. A larger budget reads larger batches."""
    try:
        yield
    except ShortOfMemory as error:
        enough = budget.enough(error.missing + reserve(budget.enough(error.missing + 48 * MB)) - reserve(budget.size))
        problem = f"{error.subject} doesn't fit in --memory {format_size(budget.stated)}."
        raise BudgetError(f"{problem} Use --memory {enough // MB}MB or more.", enough) from None


def _all_batches(first: list[Batch], rest: Iterator[Batch], pool: ThreadPoolExecutor | None) -> Iterator[Batch]:
    batch = first.pop() if first else None
    while batch is not None:
        coming = pool and pool.submit(lambda: next(rest, None))
        yield batch
        del batch
        batch = coming.result() if coming else next(rest, None)
