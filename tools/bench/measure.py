"""Commands run under the outside watcher, and the curves of objective against time that solvers leave."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]


class RunError(Exception):
    """A command failed, or gave a result that the judge doesn't confirm."""


@dataclass
class Run:
    command: list[str]
    status: int = 0
    seconds: float = 0.0  # the whole command
    cpu_seconds: float = 0.0
    peak_bytes: int = 0
    written_bytes: int = 0  # to files, on Linux
    errors: str = ""  # the end of standard error
    summary: dict[str, Any] = field(default_factory=dict)  # what --json printed

    def checked(self) -> "Run":
        if self.status:
            raise RunError(f"{' '.join(self.command)} exited with {self.status}:\n{self.errors}")
        return self


@contextmanager
def watched(command: Sequence[object], env: dict[str, str] | None = None, **streams: Any) -> Iterator[tuple[Run, Any]]:
    """Start a command. The Run has its measures once the block has ended, which waits for the command."""
    run = Run([str(word) for word in command])
    with tempfile.TemporaryDirectory() as folder, open(Path(folder, "errors"), "w+", errors="replace") as errors:
        report = Path(folder, "report")
        watcher = [sys.executable, "-m", "tools.bench.watch", str(report), *run.command]
        environment = os.environ | (env or {})
        with subprocess.Popen(watcher, cwd=ROOT, env=environment, stderr=errors, text=True, **streams) as process:
            try:
                yield run, process
            except BaseException:
                process.terminate()
                raise
        errors.seek(0)
        run.errors = errors.read()[-1500:].strip()
        if not report.exists():
            raise RunError(f"could not start {run.command[0]}:\n{run.errors}")
        vars(run).update(json.loads(report.read_text()))


@dataclass
class Curve:
    """One solver's progress on one problem."""

    method: str
    optimum: float
    points: list[dict[str, float]] = field(default_factory=list)  # seconds, objective; perhaps nonzeros, bytes_read

    def distance(self, objective: float) -> float:
        return objective / self.optimum - 1

    def seconds_to(self, distance: float) -> float | None:
        return next((point["seconds"] for point in self.points if self.distance(point["objective"]) <= distance), None)

    @property
    def seconds(self) -> float:
        return self.points[-1]["seconds"]

    @property
    def closest(self) -> float:
        return self.distance(min(point["objective"] for point in self.points))
