"""The plain numba Prox-QN that comes with the reference data, run where it lies, with a time limit.

It reads the tasks itself and is the source of the reference optima, so its own objective is taken as it is.
"""

import importlib
import sys
from typing import Any

from tools.bench.peers.protocol import report


def main(folder: str, task: str, l1: str, optimum: str, goal: str, limit: str) -> None:
    sys.dont_write_bytecode = True
    sys.path.insert(0, folder)
    plain = importlib.import_module("plain")
    solve, traces = plain.yardstick.solve, []

    def limited(*arguments: Any, **options: Any) -> Any:
        solved = solve(*arguments, **options | {"limit": float(limit)})
        traces.append(solved[3])
        return solved

    plain.yardstick.solve = limited
    plain.seconds(task, float(l1), float(optimum), float(goal))
    for seconds, objective, _ in traces[-1]:  # The first solve is its warm-up.
        report(seconds=seconds, objective=objective)


if __name__ == "__main__":
    main(*sys.argv[1:])
