"""Fails if Python calls a kernel that `python -m ooc.compile` doesn't reach. Give it that command's JSON.

The source shows which kernels Python calls. The rest are compiled inside their callers.
"""

from __future__ import annotations

import ast
import importlib
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import ooc
import ooc_ingest

_JIT = "ooc_ingest.base.jit"


def name_of(kernel: Any) -> str:
    return f"{kernel.py_func.__module__}.{kernel.py_func.__qualname__}"


def _sources() -> Iterator[tuple[str, ast.Module]]:
    for package in (ooc, ooc_ingest):
        root = Path(package.__path__[0])
        for path in root.rglob("*.py"):
            yield (
                ".".join([package.__name__, *path.relative_to(root).with_suffix("").parts]),
                ast.parse(path.read_bytes()),
            )


def _named_by_python(module: str, source: ast.Module) -> Iterator[str]:
    """The full names of what a module's functions and classes use, other than in kernels."""
    imports = (node for node in ast.walk(source) if isinstance(node, ast.ImportFrom))
    origins = {each.asname or each.name: f"{node.module}.{each.name}" for node in imports for each in node.names}
    for definition in source.body:
        if not isinstance(definition, ast.FunctionDef | ast.ClassDef):
            continue
        is_kernel = any(origins.get(ast.unparse(each), "").startswith(_JIT) for each in definition.decorator_list)
        for node in () if is_kernel else ast.walk(definition):
            if isinstance(node, ast.Name):
                yield origins.get(node.id, f"{module}.{node.id}")
            elif isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
                yield f"{origins.get(node.value.id)}.{node.attr}"


def unreached(used: list[str]) -> list[str]:
    """The kernels that Python calls, and that are not among those used."""
    named: set[str] = set()
    for module, source in _sources():
        named.update(_named_by_python(module, source))
        if any(isinstance(node, ast.ImportFrom) and node.module == _JIT for node in source.body):
            importlib.import_module(module)
    return sorted(named.intersection(map(name_of, importlib.import_module(_JIT).KERNELS)).difference(used))


if __name__ == "__main__":
    report = json.load(sys.stdin)
    print(f"Compiled {report['compiled']} kernels in {report['seconds']:.0f} s.")
    if missed := unreached(report["kernels"]):
        sys.exit(f"No problem in ooc/compile/problems.py reaches these kernels: {', '.join(missed)}")
