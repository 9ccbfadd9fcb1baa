import os
import re
import subprocess
import sys
import threading
from pathlib import Path

import numba
import pytest

from ooc_ingest.base import jit
from ooc_ingest.base.durable import lock_file

ROOT = str(Path(__file__).parents[3])
KERNELS = """
import numpy as np
from ooc_ingest.base.jit import cached_result, kernel
from ooc_trial_helpers import shifted

@kernel
def doubled(x):
    return 2 * shifted(np.full(1, x)[0])

@cached_result
def answer(x):
    print("computed", end=" ")
    return b"%d" % doubled(x)
"""
HELPERS = """
from ooc_ingest.base.jit import helper
from ooc_trial_constants import SHIFT

@helper
def shifted(x):
    return x + SHIFT
"""


def test_the_cache_serves_a_kernel_until_a_file_that_it_uses_is_edited(tmp_path):
    def outcome():
        script = (
            "import sys, ooc.runtime; ooc.runtime.load_compiler(); from ooc_trial import *\n"
            "print(int(answer(1)), doubled(1), len(doubled.stats.cache_hits))\n"
            "assert 'scipy.linalg' not in sys.modules\n"
            "assert ('numba.np.arraymath' in sys.modules) == bool(doubled.stats.cache_misses)"
        )
        command, variables = [sys.executable, "-Bc", script], {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return subprocess.check_output(
            command, cwd=tmp_path, env=os.environ | variables | {"PYTHONPATH": ROOT}, text=True
        ).strip()

    for name, text in (("", KERNELS), ("_helpers", HELPERS), ("_constants", "SHIFT = 1")):
        (tmp_path / f"ooc_trial{name}.py").write_text(text)
    assert outcome() == "computed 4 4 0"
    assert outcome() == "4 4 1"
    (tmp_path / "ooc_trial_constants.py").write_text("SHIFT = 2")
    assert outcome() == "computed 6 6 0"


def test_every_import_of_a_module_with_kernels_is_one_that_the_stamp_follows():
    """It follows `from ooc... import` at the start of a line. Inside a function, an import can't reach a kernel."""
    unfollowed = re.compile(r"^(import ooc|from \.|(try|if (?!TYPE_CHECKING).*):\n +(from|import) ooc)", re.MULTILINE)
    paths = [path for folder in ("ooc", "ingest") for path in Path(ROOT, folder).rglob("*.py")]
    compiles = re.compile(r"^(from|import) (numba|ooc_ingest.base.jit)", re.MULTILINE)
    sources = {path: text for path in paths if compiles.search(text := path.read_text("utf-8"))}
    assert len(sources) > 20 and [path for path, text in sources.items() if unfollowed.search(text)] == []


def tripled(x):
    return 3 * x


def mistyped(x):
    return x.no_such_field


def test_a_kernel_that_another_process_is_compiling_is_waited_for_and_loaded(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(jit, "KERNELS", [])
    first, second = jit.kernel(tripled), jit.kernel(tripled)
    assert first(1) == 3
    index = Path(first._cache._cache_file._index_path)
    saved = index.rename(tmp_path / "not yet")
    descriptor = lock_file(index.with_suffix(".lock"), os.O_RDWR | os.O_CREAT)
    other = threading.Timer(0.2, lambda: (saved.rename(index), os.close(descriptor)))
    other.start()
    assert second(2) == 6 and not second.stats.cache_misses
    other.join()
    with pytest.raises(numba.TypingError):
        jit.kernel(mistyped)(1)
    assert list(tmp_path.rglob("*.lock")) == []


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize(
    "damage",
    [lambda data: b"", lambda data: data[: len(data) // 2], lambda data: data[:-900] + bytes(400) + data[-500:]],
    ids=["empty", "cut", "zeros"],
)
def test_a_damaged_entry_is_compiled_and_saved_again(suffix, damage, tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(jit, "KERNELS", [])
    first, second, third = (jit.kernel(tripled) for _ in range(3))
    assert first(1) == 3
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    assert second(2) == 6 and second.stats.cache_misses
    assert third(3) == 9 and not third.stats.cache_misses


def test_without_the_compiler_a_command_says_so_in_a_line(tmp_path):
    (tmp_path / "rows.svm").write_text("a 1:1\nb 2:1\n")
    script = "import sys; from ooc.cli.entry import ingest; sys.exit(ingest())"
    variables = os.environ | {"NUMBA_DISABLE_JIT": "1", "PYTHONPATH": ROOT}
    command = [sys.executable, "-c", script, "rows.svm", "-o", "store"]
    done = subprocess.run(command, cwd=tmp_path, env=variables, capture_output=True, text=True)
    assert done.returncode == 2 and len(done.stderr.splitlines()) == 1 and "Unset NUMBA_DISABLE_JIT" in done.stderr
