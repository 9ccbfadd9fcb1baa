"""On a first run, a second process compiles the solver's and the scan's kernels while this one compiles the loss's.

It only fills the cache, so nothing is lost if it fails. It has ended before any memory is planned.
"""

from __future__ import annotations

import contextlib
import json
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ooc.methods.job import TrainingJob
from ooc.runtime import load_compiler, on_compiling, start_compiler
from ooc_ingest.base import system
from ooc_ingest.base.sizes import MB

_ROOM = 448 * MB  # for the second process, and for what compiling adds to the first


@contextlib.contextmanager
def compiling_ahead(job: TrainingJob, dtype: type) -> Iterator[None]:
    """Put around a warm-up. The process starts if the products aren't cached, and a thread and memory are spare."""
    started: list[subprocess.Popen[str]] = []

    def start(function: Any) -> None:
        if not started and function.__module__.startswith(__package__) and job.budget.free() >= _ROOM:
            has_values = any(segment.has_values for segment in job.store.segments)
            work = job.solver, job.penalty.named, np.dtype(dtype).name, has_values, str(job.scratch)
            with contextlib.suppress(OSError):
                started.append(start_compiler(__name__, json.dumps(work)))

    can_start = job.threads.count > 1 and sys.executable and not getattr(sys, "frozen", False)
    try:
        with on_compiling(start) if can_start else contextlib.nullcontext():
            yield
    finally:
        for process in started:
            process.kill()
            system.count_child(max(map(int, filter(str.isdigit, process.communicate()[0].split())), default=0))


def _compile(solver: str, strengths: dict[str, float], dtype: str, has_values: bool, scratch: str) -> None:
    """The solver comes first, since the first process needs it last. The cheapest loss stands in for the real one."""
    from ooc.methods.protocol import Stopping
    from ooc.methods.prox_qn.epochs import EpochLoop
    from ooc.methods.prox_qn.warm_up import load_masked_products, warm_up_kernels
    from ooc.penalties.base import Penalty
    from ooc.registry import LOSSES, SPARSE_SOLVERS

    penalty, kind = Penalty(**dict.fromkeys(strengths, 0.1)), SPARSE_SOLVERS[solver]
    descent = None if kind.by_column else kind(0)
    if not has_values:
        load_masked_products(np.dtype(dtype).type)
    with warm_up_kernels(None, LOSSES["softmax"](2), penalty, np.dtype(dtype).type, Path(scratch)) as objective:
        if descent is not None:
            EpochLoop(penalty, Stopping(max_iter=3), None).minimise(objective, descent, *objective.start([], penalty))


def _report(*_: object) -> None:
    """This fails, and so ends the process, if the first has gone."""
    print(system.peak_resident_bytes(), flush=True)


if __name__ == "__main__":
    load_compiler()
    with on_compiling(_report):
        _compile(*json.loads(sys.argv[1]))
    _report()
