"""Imports run one way: down each list, and never round."""

import ast
import graphlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
LAYERS = [
    *(f"ooc.{name}" for name in ("compile", "cli", "estimators", "api", "training", "methods", "prediction")),
    *(
        f"ooc.{name}"
        for name in ("data", "execution", "model", "losses", "penalties", "simd", "options", "registry", "runtime")
    ),
    *(f"ooc_ingest.{name}" for name in ("pipeline", "formats", "store", "features", "base")),
]
# These go through the Python API, and see little else.
ONLY = {
    "ooc.cli": {"ooc.api", "ooc.options", "ooc.runtime", "ooc_ingest.base"},
    "ooc.estimators": {"ooc.api", "ooc.options", "ooc_ingest.base"},
}
FILES = {
    ".".join([package, *path.relative_to(ROOT / folder).with_suffix("").parts]).removesuffix(".__init__"): path
    for folder, package in (("ooc", "ooc"), ("ingest", "ooc_ingest"))
    for path in (ROOT / folder).rglob("*.py")
}


def imports_of(module):
    """Also those inside functions, and those for type checkers."""
    for node in ast.walk(ast.parse(FILES[module].read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            inner = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in FILES else node.module for name in inner)


def layer_of(module):
    return ".".join(module.split(".")[:2])


@pytest.fixture(scope="module")
def imports():
    """The two top modules are left out: they only list the public names and the version."""
    inner = {module for module in FILES if "." in module}
    return {module: set(imports_of(module)) & inner - {module} for module in inner}


def test_every_module_is_in_a_layer(imports):
    assert {layer_of(module) for module in imports} <= set(LAYERS)


def test_imports_run_down(imports):
    def allowed(layer):
        return {layer, *ONLY.get(layer, LAYERS[LAYERS.index(layer) :])}

    pairs = [(module, other) for module, others in imports.items() for other in others]
    assert len(pairs) > 300
    assert sorted(pair for pair in pairs if layer_of(pair[1]) not in allowed(layer_of(pair[0]))) == []


def test_no_imports_go_round(imports):
    graphlib.TopologicalSorter(imports).prepare()
