"""A process of `python -m ooc.compile`. It runs the problems that it is sent."""

from __future__ import annotations

import contextlib
import io
import json
import os
import sys
import tempfile
import traceback
from typing import Any

import ooc
from ooc.compile.problems import PROBLEMS
from ooc.runtime import load_compiler
from ooc_ingest.base.system import release_freed_memory, resident_bytes


def _solve(group: str, number: int) -> dict[str, Any]:
    from ooc_ingest.base.jit import KERNELS

    def misses() -> int:
        return sum(kernel.stats.cache_misses.total() for kernel in KERNELS)

    before = misses()
    PROBLEMS[group][number]()
    used = [f"{kernel.__module__}.{kernel.__qualname__}" for kernel in KERNELS if kernel.signatures]
    return {"compiled": misses() - before, "used": used}


def main(folder: str) -> None:
    load_compiler()
    os.chdir(tempfile.mkdtemp(dir=folder))
    for request in map(json.loads, sys.stdin):
        try:
            with contextlib.redirect_stdout(io.StringIO()):
                answer = _solve(**request)
        except Exception as error:
            answer = {"error": str(error) if isinstance(error, ooc.OocError | OSError) else traceback.format_exc()}
        release_freed_memory()
        print(json.dumps(answer | {"resident_bytes": resident_bytes()}), flush=True)


if __name__ == "__main__":
    main(sys.argv[1])
