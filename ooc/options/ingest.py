"""The options of `ooc-ingest` and `ooc.ingest`. Those that shape the features are the fields of Recipe."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ooc_ingest.base.option import COUNT, COUNT_OR_ZERO, option, options_of
from ooc_ingest.features.recipe import Recipe

_STORE, _PROCESSES = "store", "more processes"


@dataclass(frozen=True)
class IngestOptions:
    skip_bad: int = option(0, "input", "skip and report up to N bad rows", "N", COUNT_OR_ZERO)
    taxonomy: Any = option(None, "taxonomy", "each line is a top-down path of nodes, such as: parent child", "FILE")
    first_parent: bool = option(False, "taxonomy", "keep a node's first parent; otherwise a second is an error")
    all_parents: bool = option(False, "taxonomy", "let a node have several parents; a cycle is still an error")
    append: bool = option(
        False, _STORE, "add a batch, creating the store if need be; known rows are skipped", rivals="mode"
    )
    sync: bool = option(
        False, _STORE, "the input is all of the data: take new and changed rows, and delete the others", rivals="mode"
    )
    overwrite: bool = option(False, _STORE, "replace an existing store; anything else is left alone", rivals="mode")
    keep_last: int | None = option(None, _STORE, "with --append: drop all but the newest N batches", "N", COUNT)
    drop_batch: Any = option(None, _STORE, "remove a batch that ooc-inspect lists", "ID", COUNT, repeats=True)
    delete: Any = option(None, _STORE, "delete the rows with these keys, one a line", "FILE")
    relabel: Any = option(None, _STORE, "rename or merge labels, by a CSV with the columns old and new", "FILE")
    force: bool = option(False, _STORE, "go on where half the rows would be lost, or stored rows added again")
    workers: int | None = option(
        None, _PROCESSES, "read with N local processes, all inside --memory", "N", COUNT, rivals="cluster"
    )
    scheduler: str | None = option(
        None,
        _PROCESSES,
        "read on a dask cluster that shares the files; --memory is per worker",
        "ADDRESS",
        rivals="cluster",
    )


INGEST_OPTIONS = options_of(Recipe, IngestOptions)
