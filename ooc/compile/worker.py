"""A process of `python -m ooc.compile`. It runs a problem, or finds the kernels that none has used."""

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
from ooc.compile.coverage import name_of, unreached
from ooc.compile.problems import PROBLEMS
from ooc.runtime import load_compiler
from ooc_ingest.base.system import release_freed_memory, resident_bytes


def _solve(group: str, number: int) -> dict[str, Any]:
    from ooc_ingest.base.jit import KERNELS

    def misses() -> int:
        return sum(kernel.stats.cache_misses.total() for kernel in KERNELS)

    before = misses()
    PROBLEMS[group][number]()
    return {"compiled": misses() - before, "used": [name_of(kernel) for kernel in KERNELS if kernel.signatures]}


def main(folder: str) -> None:
    load_compiler()
    os.chdir(tempfile.mkdtemp(dir=folder))
    for request in map(json.loads, sys.stdin):
        try:
            with contextlib.redirect_stdout(io.StringIO()):
                answer = {"unreached": unreached(**request)} if "used" in request else _solve(**request)
        except Exception as error:
            answer = {"error": str(error) if isinstance(error, ooc.OocError | OSError) else traceback.format_exc()}
        release_freed_memory()
        print(json.dumps(answer | {"resident_bytes": resident_bytes()}), flush=True)


if __name__ == "__main__":
    main(sys.argv[1])
