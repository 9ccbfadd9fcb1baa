import ast
import os
import pkgutil
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from ooc.cli import entry

ROOT = Path(__file__).parents[2]
SETTINGS = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
PROJECT = SETTINGS["project"]


def imported_packages():
    for path in [*(ROOT / "ooc").rglob("*.py"), *(ROOT / "ingest").rglob("*.py")]:
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                yield from (alias.name.split(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                yield node.module.split(".")[0]


def test_every_import_is_declared_with_a_lower_bound():
    """`compression` is standard from Python 3.14, and pandas only names the periods that it wrote itself."""
    extras = PROJECT["optional-dependencies"]
    requirements = PROJECT["dependencies"] + [item for name in extras.keys() - {"dev"} for item in extras[name]]
    assert all(">=" in requirement for requirement in requirements)
    declared = {name for requirement in requirements for name in re.findall(r"[a-z][\w-]+", requirement)}
    modules = {name.replace("scikit-learn", "sklearn").replace("-", "_") for name in declared}
    assert set(imported_packages()) - sys.stdlib_module_names - modules - {"compression"} == {
        "ooc",
        "ooc_ingest",
        "pandas",
    }


def test_every_dependency_is_imported():
    names = {re.match(r"[\w-]+", requirement)[0].replace("-", "_") for requirement in PROJECT["dependencies"]}
    assert names - set(imported_packages()) == {"cryptography"}  # which dask imports to make a run's key


def test_a_users_own_ingest_module_is_left_alone(tmp_path):
    (tmp_path / "ingest.py").write_text("MINE = True")
    (tmp_path / "job.py").write_text("import ooc, ingest; assert ingest.MINE and ooc.ingest and ooc.IngestResult")
    subprocess.run([sys.executable, tmp_path / "job.py"], env=os.environ | {"PYTHONPATH": str(ROOT)}, check=True)
    assert set(SETTINGS["tool"]["setuptools"]["package-dir"]) == {"ooc", "ooc_ingest"}


@pytest.mark.parametrize("name", PROJECT["scripts"])
def test_entry_point_starts_its_command(name, monkeypatch, capfd):
    monkeypatch.setattr(sys, "argv", [name, "--version"])
    assert pkgutil.resolve_name(PROJECT["scripts"][name])() == 0
    assert capfd.readouterr().out.startswith(f"{name} ")


def test_interrupt_during_the_imports_is_quiet(monkeypatch, capfd):
    def interrupted(name):
        raise KeyboardInterrupt

    monkeypatch.setattr(entry, "import_module", interrupted)
    assert entry.train() == 130
    assert capfd.readouterr() == ("", "")
