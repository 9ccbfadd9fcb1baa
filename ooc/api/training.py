"""ooc.train."""

from __future__ import annotations

from typing import Any, TypedDict, Unpack

from ooc import training
from ooc.api.data import as_sources
from ooc.api.host import FilePath, Logged, Size, allowance, budget_explained, check_keywords, thread_count
from ooc.training import TrainResult
from ooc_ingest.base.errors import UsageError
from ooc_ingest.base.progress import Progress
from ooc_ingest.base.system import release_freed_memory, resident_bytes
from ooc_ingest.store import open_store


class TrainFlags(TypedDict, total=False):
    model: str
    l1: float | None
    l2: float | None
    group: float | None
    linf: float | None
    scale: str
    class_weight: str | None
    solver: str
    tol: float
    gap: float | None
    max_iter: int | None
    max_time: float | None
    warm_start: FilePath | None
    path: int | None
    valid_fraction: float | None
    min_score: float | None
    scheduler: str | None
    workers: int | None
    trace: FilePath | None
    report: FilePath | None
    scratch: FilePath | None
    checkpoint_every: float | None
    seed: int


def train(
    store: FilePath,
    output: FilePath,
    *,
    valid: Any = None,
    valid_labels: Any = None,
    valid_lengths: Any = None,
    memory: Size = None,
    threads: int | None = None,
    progress: Progress | None = None,
    **flags: Unpack[TrainFlags],
) -> TrainResult:
    """Train on a store, and atomically replace the model at `output`.

    The options are the flags of `ooc-train`. `valid` is any data that `ingest` takes, with its labels and lengths.
    `memory` is what ooc may add to this process.
    """
    check_keywords("train", flags, TrainFlags.__optional_keys__)
    if valid is not None:
        with open_store(store) as opened:
            valid = as_sources(valid, opened.recipe, valid_labels, lengths=valid_lengths)
    elif valid_labels is not None or valid_lengths is not None:
        raise UsageError("valid_labels and valid_lengths go with valid, which is missing. Give the validation data.")
    release_freed_memory()
    held = resident_bytes()
    with budget_explained(held):
        return training.train(
            store,
            output,
            valid=valid,
            memory=allowance(memory, flags.get("workers")) + held,
            threads=thread_count(threads),
            progress=progress or Logged(),
            **flags,
        )
