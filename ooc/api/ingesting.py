"""ooc.ingest."""

from __future__ import annotations

import unicodedata
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

from ooc.api.data import as_sources, is_files
from ooc.api.host import (
    FilePath,
    Logged,
    Size,
    budget_of,
    check_keywords,
    takes,
    thread_count,
)
from ooc.options.ingest import INGEST_OPTIONS, IngestOptions
from ooc_ingest.base.budget import Budget
from ooc_ingest.base.option import options_of
from ooc_ingest.base.progress import Progress
from ooc_ingest.features.labels import normal_label
from ooc_ingest.features.recipe import SPELLING, Recipe
from ooc_ingest.features.taxonomy import Taxonomy
from ooc_ingest.formats.decoding import read_text
from ooc_ingest.formats.tables.labels import as_text
from ooc_ingest.pipeline import run as pipeline
from ooc_ingest.pipeline.run import IngestResult
from ooc_ingest.pipeline.tasks import Workers


@takes(INGEST_OPTIONS)
def ingest(
    data: Any,
    store: FilePath,
    *,
    labels: Any = None,
    weights: Any = None,
    lengths: Any = None,
    memory: Size | Budget = None,
    threads: int | None = None,
    progress: Progress | None = None,
    **flags: Any,
) -> IngestResult:
    """Write paths, a matrix, a data frame, or an iterable of rows or sequences to a store.

    Parameters
    ----------
    data : paths, matrix, data frame or iterable
        The rows. With `delete`, `relabel`, `taxonomy`, `drop_batch` or `keep_last` it may be None.
    store : path
        The folder to write.
    labels : array-like of shape (rows,) or (rows, labels), default=None
        For data in memory: a label or a list of them for each row, or a 0/1 matrix.
    weights : array-like of shape (rows,), default=None
        For data in memory: each row's weight.
    lengths : array-like of shape (sequences,), default=None
        Cuts a matrix into sequences of these many rows.
    memory : int or str, default=a quarter of the machine's
        What ooc may add to this process, in bytes or as text such as "512MB".
    threads : int, default=every core
        How many threads may work.
    progress : Progress, default=the logger `ooc`
        Receives notes, warnings and progress.
    {options}

    `taxonomy` may also map each node to its parent, `relabel` each old label to its new one, and `delete` may be a
    collection of keys.
    """
    check_keywords("ingest", flags, INGEST_OPTIONS)
    own = vars(IngestOptions(**{name: flags.pop(name) for name in options_of(IngestOptions) if name in flags}))
    workers, scheduler = own.pop("workers"), own.pop("scheduler")
    if isinstance(own["taxonomy"], Mapping):
        own["taxonomy"] = Taxonomy.from_mapping(own["taxonomy"], label_name, own["first_parent"], own["all_parents"])
    if flags.get("template") is not None:
        flags["template"] = read_text(flags["template"], flags.get("encoding"))
    recipe = Recipe(**flags)
    if is_files(data) and labels is None and weights is None and lengths is None:
        sources = data  # listed by the pipeline, which knows the store's recipe and the budget
    else:
        sources = [] if data is None else as_sources(data, recipe, labels, weights, lengths)
    budget, threads = budget_of(memory, workers), thread_count(threads)
    with ExitStack() as stack:
        if workers or scheduler:
            from ooc.execution.dask.connection import open_cluster

            cluster = stack.enter_context(open_cluster(workers, scheduler, budget, threads))
            own["workers"] = Workers(cluster.tasks, cluster.workers, cluster.worker_budget)
        return pipeline.ingest(
            sources, store, recipe, budget=budget, threads=threads, progress=progress or Logged(), explicit=flags, **own
        )


def label_name(label: Any, path_separator: str | None = None) -> str:
    """How a store and a model spell a label that was given as a Python value."""
    return normal_label(unicodedata.normalize("NFC", as_text(label)), path_separator, SPELLING)
