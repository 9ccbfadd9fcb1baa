"""ooc.train."""

from __future__ import annotations

from typing import Any

from ooc.api.host import (
    FilePath,
    Logged,
    Size,
    budget_of,
    check_keywords,
    takes,
    thread_count,
)
from ooc.options.train import TrainOptions, train_options
from ooc.training.result import TrainResult
from ooc.training.run import run_training
from ooc_ingest.base.budget import Budget
from ooc_ingest.base.errors import UsageError
from ooc_ingest.base.progress import Progress
from ooc_ingest.store import open_store


@takes(train_options())
def train(
    store: FilePath,
    output: FilePath,
    *,
    valid: Any = None,
    valid_labels: Any = None,
    valid_lengths: Any = None,
    memory: Size | Budget = None,
    threads: int | None = None,
    progress: Progress | None = None,
    **flags: Any,
) -> TrainResult:
    """Train on a store, and atomically replace the model at `output`.

    Parameters
    ----------
    store : path
        What `ingest` wrote.
    output : path
        The model's file. Nothing but a model is replaced.
    valid : any data that `ingest` takes, default=None
        Labelled rows to score the model on.
    valid_labels, valid_lengths : array-like, default=None
        For `valid`, what `labels` and `lengths` are for the data of `ingest`.
    memory : int or str, default=a quarter of the machine's
        What ooc may add to this process, in bytes or as text such as "512MB".
    threads : int, default=every core
        How many threads may work.
    progress : Progress, default=the logger `ooc`
        Receives notes, warnings and progress.
    {options}
    """
    check_keywords("train", flags, train_options())
    if valid is not None:
        from ooc.api.data import as_sources  # which imports every reader of tables

        with open_store(store) as opened:
            valid = as_sources(valid, opened.recipe, valid_labels, lengths=valid_lengths)
    elif valid_labels is not None or valid_lengths is not None:
        raise UsageError("valid_labels and valid_lengths go with valid, which is missing. Give the validation data.")
    options = TrainOptions.of(valid=valid, **flags)
    return run_training(
        store, output, options, budget_of(memory, options.workers), thread_count(threads), progress or Logged()
    )
