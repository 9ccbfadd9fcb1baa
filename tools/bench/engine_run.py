"""Train as ooc-train does, on one thread, with the engine's switches that exist for comparison only.

With --cold, the store and the scratch files leave the page cache after every iteration, and the trace gains
`disk_bytes`: what the kernel then read for that iteration.
"""

import argparse
import json
import os
from pathlib import Path

import psutil

from ooc.methods.protocol import Iteration, Stopping
from ooc.model.file import write_model
from ooc.options.train import TrainOptions
from ooc.penalties.base import Penalty
from ooc.registry import PENALTIES
from ooc.training.engine import Engine
from ooc_ingest.base.budget import Budget
from ooc_ingest.base.sizes import parse_size
from ooc_ingest.store import open_store

TRACED = ("seconds", "epoch", "objective", "nonzeros", "working_set", "bytes_read")
REPORTED = ("objective", "converged", "epochs", "iterations", "evaluations", "bytes_read")


def evict(*folders: Path) -> None:
    """Drop every file under the folders from the page cache."""
    for path in (path for folder in folders for path in folder.rglob("*") if path.is_file()):
        with path.open("rb") as file:
            os.fsync(file.fileno())  # Dirty pages are not dropped.
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def disk_bytes() -> int:
    return psutil.Process().io_counters().read_bytes


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("store", "output", "trace"):
        parser.add_argument(name, type=Path)
    for name in PENALTIES.names():
        parser.add_argument(f"--{name}", type=float, default=0.0)
    for name, default in (("model", "auto"), ("solver", "auto"), ("scale", "none"), ("memory", "512MB")):
        parser.add_argument(f"--{name}", default=default)
    parser.add_argument("--max-time", type=float)
    parser.add_argument("--no-shrinking", dest="shrinking", action="store_false")
    parser.add_argument("--no-cache", dest="cache_marginals", action="store_false")
    parser.add_argument("--cold", action="store_true")
    return parser.parse_args()


def main() -> None:
    options = parse()
    penalty = Penalty(**{name: getattr(options, name) for name in PENALTIES.names()})
    flags = TrainOptions.of(model=options.model, solver=options.solver, scale=options.scale, **penalty.named)
    switches = {name: getattr(options, name) for name in ("shrinking", "cache_marginals")}
    scratch, read_before = options.output.with_suffix(".scratch"), disk_bytes()
    scratch.mkdir(exist_ok=True)

    def observe(iteration: Iteration) -> None:
        nonlocal read_before
        line = {name: float(getattr(iteration, name)) for name in TRACED}
        if options.cold:
            line["disk_bytes"] = disk_bytes() - read_before
            evict(options.store, scratch)
            read_before = disk_bytes()
        print(json.dumps(line), file=trace)

    with (
        open_store(options.store) as store,
        options.trace.open("w") as trace,
        Engine(store, flags, Budget(parse_size(options.memory)), scratch, **switches) as engine,
    ):
        solution = engine.solve(penalty, Stopping(max_time=options.max_time), observer=observe)
        write_model(options.output, engine.job.header, solution.weights(), store.names)
        print(json.dumps({name: float(getattr(solution, name)) for name in REPORTED}))


if __name__ == "__main__":
    main()
