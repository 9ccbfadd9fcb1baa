"""What a case works with: a scratch folder, ooc's commands, generated files, and its record of results."""

import json
import os
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from tools import generate
from tools.bench import judge
from tools.bench.measure import ROOT, Curve, Run, RunError, watched
from tools.bench.problem import Problem
from tools.bench.tasks import Task

BUDGET = "512MB"
SHORTEST_LIMIT = 60.0  # A peer that needs less than this always finishes, so that its ratio is exact.
LONGEST_RERUN = 120.0
JUDGE_TOLERANCE = 1e-5
SAMPLE_ROWS = 600
QUICK_SHRINK = 200
Result = TypeVar("Result")


@dataclass(frozen=True)
class Settings:
    work: Path
    data: Path
    quick: bool = False
    limit: float | None = None

    @property
    def results(self) -> Path:
        return self.work / ("results-quick" if self.quick else "results")


@dataclass
class Training:
    run: Run
    curve: Curve
    model: Path

    @property
    def summary(self) -> dict[str, Any]:
        return self.run.summary

    @property
    def seconds_an_evaluation(self) -> float:
        """The solve's time over its evaluations, so scans and the solver's own work are shared out among them."""
        return self.curve.seconds / self.summary["evaluations"]


@dataclass
class Session:
    settings: Settings
    scratch: Path
    record_path: Path
    record: dict[str, Any] = field(default_factory=lambda: {"rows": [], "curves": [], "runs": []})

    @property
    def data(self) -> Path:
        return self.settings.data

    def row(self, table: str, cells: dict[str, str]) -> None:
        """Add a row to a table."""
        print(f"  {table}: " + " | ".join(f"{head}: {cell}" for head, cell in cells.items()), flush=True)
        self.record["rows"].append({"table": table, "cells": cells})
        self.save()

    def plot(self, figure: str, curve: Curve) -> None:
        self.record["curves"].append({"figure": figure, **asdict(curve)})
        self.save()

    def save(self) -> None:
        draft = self.record_path.with_suffix(".draft")
        draft.write_text(json.dumps(self.record))
        draft.replace(self.record_path)

    def limit(self, default: float) -> float:
        return self.settings.limit or (1.0 if self.settings.quick else default)

    def peer_limit(self, patience: float, our_seconds: float) -> float:
        """A peer is stopped once it is shown to be `patience` times slower."""
        return self.limit(max(SHORTEST_LIMIT, 1.1 * patience * our_seconds))

    def run(self, *command: object, output: Path | None = None, check: bool = True, **options: Any) -> Run:
        """Run and measure a command. Without `output`, the last line that it prints is kept if it is JSON."""
        printed = output or self.scratch / "printed"
        with printed.open("w") as stdout, watched(command, stdout=stdout, **options) as (run, _):
            pass
        if not output and (text := printed.read_text()).startswith("{"):
            run.summary = json.loads(text)
        self.record["runs"].append(asdict(run))
        return run.checked() if check else run

    def ooc(self, name: str, *flags: object, memory: str = BUDGET, threads: int = 1, **options: Any) -> Run:
        reporting = [] if name == "predict" else ["--json"]
        return self.run(script(name), *flags, "--memory", memory, "--threads", threads, *reporting, **options)

    def ingest(self, task: Task, *files: Path, name: str = "store", append: bool = False) -> tuple[Path, Run]:
        store, inputs = self.scratch / name, files or [self.data / file for file in task.files]
        mode = "--append" if append else "--overwrite"
        return store, self.ooc("ingest", *inputs, "-o", store, mode, *task.ingest_flags(self.data))

    def _traced(self, start: Callable[[Path, Path], Run], method: str, optimum: float) -> Training:
        """A short run that still had a kernel to compile is made again, since its clock counted that."""
        trace, model = self.scratch / "trace", self.scratch / f"model-{len(self.record['runs'])}"
        for _ in range(2):
            trace.unlink(missing_ok=True)
            compiled, run = last_compilation(), start(model, trace)
            if compiled == last_compilation() or run.seconds > LONGEST_RERUN:
                break
        lines = trace.read_text().splitlines() if trace.exists() else []
        return Training(run, Curve(method, optimum, [json.loads(line) for line in lines]), model)

    def train(self, store: Path, *flags: object, optimum: float = 1.0, method: str = "ooc", **options: Any) -> Training:
        def start(model: Path, trace: Path) -> Run:
            return self.ooc("train", store, "-o", model, "--trace", trace, *flags, **options)

        return self._traced(start, method, optimum)

    def drive_engine(self, store: Path, task: Task, *flags: object, method: str) -> Training:
        """Train with a switch that the engine has and the command doesn't."""
        driver = [sys.executable, "-m", "tools.bench.engine_run", *task.train_flags(), *flags, store]
        return self._traced(partial(self.run, *driver), method, task.optimum)

    def sample(self, task: Task) -> Path:
        """A file of a few hundred of the task's rows."""
        examples = task.examples(self.data)
        step = max(1, sum(example.count("\n") for example in examples) // SAMPLE_ROWS)
        return task.write(self.data, examples[::step], self.scratch / f"sample-{task.name}")

    def prepare(self, task: Task) -> Task:
        """Fill the compilation cache, untimed. Under --quick, return the task cut down, with that size's optimum."""
        sample = self.sample(task)
        store, _ = self.ingest(task, sample, name="sample-store")
        small = replace(task, files=(str(sample),), penalty=(task.penalty[0], min(task.penalty[1], 0.5)))
        solved = self.train(store, *small.train_flags(), "--max-iter", 150 if self.settings.quick else 20)
        return replace(small, optimum=solved.summary["objective"]) if self.settings.quick else task

    def generator(self, shape: str, *flags: object) -> list[str]:
        shrink = ["--shrink", QUICK_SHRINK] if self.settings.quick else []
        return [str(word) for word in (sys.executable, "-m", "tools.generate", shape, *flags, *shrink)]

    def generated(self, shape: str, *flags: object) -> Path:
        path = self.scratch / (shape + (".tsv" if generate.SHAPES[shape].text else ".svm"))
        subprocess.run(self.generator(shape, "-o", path, *flags), check=True)
        os.sync()  # so that writing it back doesn't fall in the time of the command that reads it
        return path


def side_by_side(job: Callable[[Session], Result], *sessions: Session) -> list[Result]:
    """Run a job in each session at the same moment, so that a shared machine's noise falls on all alike."""
    with ThreadPoolExecutor(len(sessions)) as pool:
        return list(pool.map(job, sessions))


def script(name: str) -> Path:
    return Path(sys.executable).with_name(f"ooc-{name}")


def last_compilation() -> float:
    """When numba last added to the cache of the trainer's kernels."""
    cache = Path(os.environ.get("NUMBA_CACHE_DIR") or ROOT / "ooc")
    return max((index.stat().st_mtime for index in cache.rglob("*.nbi")), default=0.0)


def confirm(claimed: float, judged: float, who: str) -> None:
    if not abs(judged / claimed - 1) <= JUDGE_TOLERANCE:
        raise RunError(f"{who} reports an objective of {claimed}, but the judge finds {judged} for its weights")


def judged(problem: Problem, training: Training) -> float:
    """The judge's objective for the model. The trace is believed only if the judge confirms its best value."""
    objective = judge.objective(problem, judge.weights_of_model(problem, training.model))
    confirm(min(point["objective"] for point in training.curve.points), objective, training.curve.method)
    return objective
