"""ooc.ingest."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from contextlib import ExitStack
from typing import Any, TypedDict, Unpack

from ooc.api.data import as_sources
from ooc.api.host import FilePath, Logged, Size, allowance, budget_explained, check_keywords, thread_count
from ooc_ingest.base.progress import Progress
from ooc_ingest.base.sizes import MB
from ooc_ingest.base.system import resident_bytes
from ooc_ingest.features.labels import normal_label
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.features.taxonomy import Taxonomy
from ooc_ingest.formats.decoding import read_text
from ooc_ingest.formats.tables.labels import as_text
from ooc_ingest.pipeline import run as pipeline
from ooc_ingest.pipeline.run import IngestResult
from ooc_ingest.pipeline.tasks import Workers

_INTERPRETER = 128 * MB  # what ingest's plan allows for a process before any work


class RecipeFlags(TypedDict, total=False):
    format: str
    sequences: bool
    template: FilePath | None
    label: str | None
    text: str | Iterable[str]
    category: str | Iterable[str]
    decimal: str | None
    weight: str | None
    label_sep: str | None
    label_path: str | None
    ngrams: int
    ignore: str | int | Iterable[str | int]
    values: str
    normalize: str | None
    degree: int
    bias: bool
    boundaries: bool
    hash_bits: int | None
    encoding: str | None


def ingest(
    data: Any,
    store: FilePath,
    *,
    labels: Any = None,
    weights: Any = None,
    lengths: Any = None,
    taxonomy: FilePath | Mapping[Any, Any] | None = None,
    first_parent: bool = False,
    append: bool = False,
    overwrite: bool = False,
    keep_last: int | None = None,
    drop_batch: int | Collection[int] | None = None,
    skip_bad: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
    memory: Size = None,
    threads: int | None = None,
    progress: Progress | None = None,
    **flags: Unpack[RecipeFlags],
) -> IngestResult:
    """Write paths, a matrix, a data frame, or an iterable of rows or sequences to a store.

    The options are the flags of `ooc-ingest`. `labels` and `weights` go beside data in memory, and `lengths` cuts a
    matrix into sequences. `taxonomy` is a file or maps each node to its parent. `memory` is what ooc may add to this
    process. With `drop_batch` or `keep_last`, `data` may be None.
    """
    check_keywords("ingest", flags, RecipeFlags.__optional_keys__)
    fields: dict[str, Any] = dict(flags)
    if (template := flags.get("template")) is not None:
        fields["template"] = read_text(template, flags.get("encoding"))
    recipe = Recipe(**fields)
    sources = [] if data is None else as_sources(data, recipe, labels, weights, lengths)
    added, threads, held = allowance(memory, workers), thread_count(threads), min(resident_bytes(), _INTERPRETER)
    with ExitStack() as stack:
        pool = None
        if workers or scheduler:
            from ooc.cluster.connection import open_cluster

            cluster = stack.enter_context(open_cluster(workers, scheduler, added, threads))
            pool = Workers(cluster.client.get_executor(pure=False), cluster.workers, cluster.worker_memory)
        else:
            stack.enter_context(budget_explained(held))
        return pipeline.ingest(
            sources,
            store,
            recipe,
            taxonomy=_taxonomy_of(taxonomy) if isinstance(taxonomy, Mapping) else taxonomy,
            first_parent=first_parent,
            append=append,
            overwrite=overwrite,
            keep_last=keep_last,
            drop_batch=drop_batch,
            skip_bad=skip_bad,
            memory=added + held,
            threads=threads,
            progress=progress or Logged(),
            workers=pool,
            explicit=flags,
        )


def label_name(label: Any, path_separator: str | None = None) -> str:
    """How a store and a model spell a label that was given as a Python value."""
    return normal_label(as_text(label), path_separator)


def _taxonomy_of(parents: Mapping[Any, Any]) -> Taxonomy:
    named = {label_name(node): None if parent is None else label_name(parent) for node, parent in parents.items()}
    return Taxonomy({}).merged(Taxonomy(named))  # which adds the top nodes, and refuses a cycle
