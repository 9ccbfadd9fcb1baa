"""A process of `python -m ooc.compile`. It runs a problem, or finds the kernels that none has used."""

from __future__ import annotations

import contextlib
import importlib
import io
import json
import os
import sys
import tempfile
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import ooc
import ooc_ingest
from ooc.compile.problems import PROBLEMS
from ooc.runtime import load_compiler
from ooc_ingest.base.system import release_freed_memory, resident_bytes


def _name(kernel: Any) -> str:
    return f"{kernel.py_func.__module__}.{kernel.py_func.__qualname__}"


def _modules_with_kernels() -> Iterator[str]:
    for package in (ooc, ooc_ingest):
        root = Path(package.__path__[0])
        for path in root.rglob("*.py"):
            if b"\nfrom ooc_ingest.base.jit import" in path.read_bytes():
                yield ".".join([package.__name__, *path.relative_to(root).with_suffix("").parts])


def unreached(used: list[str]) -> list[str]:
    """The kernels that are not among those used, nor called by one of them."""
    from ooc_ingest.base.jit import KERNELS

    for module in _modules_with_kernels():
        importlib.import_module(module)
    reached = [kernel for kernel in KERNELS if _name(kernel) in used]
    for caller in reached:
        named = map(caller.py_func.__globals__.get, caller.py_func.__code__.co_names)
        reached += [value for value in named if hasattr(value, "as_callee") and value not in reached]
    return sorted({_name(kernel) for kernel in KERNELS} - set(map(_name, reached)))


def _solve(group: str, number: int) -> dict[str, Any]:
    from ooc_ingest.base.jit import KERNELS

    def misses() -> int:
        return sum(kernel.stats.cache_misses.total() for kernel in KERNELS)

    before = misses()
    PROBLEMS[group][number]()
    return {"compiled": misses() - before, "used": [_name(kernel) for kernel in KERNELS if kernel.signatures]}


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
