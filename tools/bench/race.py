"""Run a peer in its own process until the judge says that it has arrived, or its time is up."""

import json
import subprocess
import sys
from dataclasses import asdict
from pathlib import Path

import numpy as np

from tools.bench import judge
from tools.bench.environments import python_of
from tools.bench.measure import Curve, Run, RunError, watched
from tools.bench.problem import Problem
from tools.bench.session import Session, confirm


def peer_command(session: Session, environment: str | None, module: str) -> list[object]:
    """Without an environment of its own, a peer runs in ooc's."""
    python = python_of(environment, session.settings.work) if environment else sys.executable
    return [python, "-m", f"tools.bench.peers.{module}"]


def export(problem: Problem, path: Path) -> Path:
    rows = problem.rows
    matrix = {"values": rows.data, "columns": rows.indices, "indptr": rows.indptr, "features": rows.shape[1]}
    np.savez(path, targets=problem.targets, starts=problem.starts, strength=problem.l1 + problem.group, **matrix)
    return path


def race(session: Session, command: list[object], problem: Problem, curve: Curve, goal: float, limit: float) -> Run:
    """Fill `curve` from the peer's reports. Its clock stands still while it waits for the answer to each."""
    with watched(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as (run, process):
        for line in process.stdout:
            if not line.startswith("{"):
                continue  # a C library's own output
            point = json.loads(line)
            if "weights" in point:
                objective = judge.objective(problem, np.load(point.pop("weights")))
                confirm(point.setdefault("objective", objective), objective, curve.method)
            done = False
            if "seconds" in point:
                curve.points.append(point)
                done = curve.closest <= goal or curve.seconds >= limit
            print("stop" if done else "go", file=process.stdin, flush=True)
    session.record["runs"].append(asdict(run))
    if not run.checked() or not curve.points:
        raise RunError(f"{curve.method} reported no progress:\n{run.errors}")
    return run
