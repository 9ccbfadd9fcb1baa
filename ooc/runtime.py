"""Settings that must be made before numpy and numba load, and processes that compile."""

from __future__ import annotations

import atexit
import contextlib
import functools
import gc
import itertools
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from ooc_ingest.base.durable import check_writable
from ooc_ingest.base.progress import Progress

_BLAS_MODULE = "scipy.linalg.cython_blas"
_BLAS_VARIABLES = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def limit_blas_threads() -> None:
    """ooc runs its own threads. A BLAS pool beside them costs memory, and makes sums depend on the core count."""
    if "numpy" not in sys.modules:
        os.environ.update(dict.fromkeys(_BLAS_VARIABLES, "1"))


def load_compiler() -> None:
    """Load numba in about half the usual time. Only for a process that ooc owns.

    The objects it creates live for ever, so the garbage collector needn't look at them, now or at exit. And to compile
    it would import scipy.linalg, only to learn whether np.convolve may use BLAS.
    """
    if "numba" in sys.modules:
        return
    gc.disable()
    try:
        import numba.np.arrayobj  # noqa: F401 - numba imports these two to load a kernel and to call it
        import numpy.ma  # noqa: F401
        from numba.core import event
        from numba.core.registry import cpu_target
        from numba.core.runtime import rtsys

        rtsys.initialize(cpu_target.target_context)
    finally:
        gc.freeze()
        gc.enable()

    class WithoutBlas(event.Listener):
        def on_start(self, _: object) -> None:
            if _BLAS_MODULE not in sys.modules and "numba.np.arraymath" not in sys.modules:
                sys.modules[_BLAS_MODULE] = None  # type: ignore[assignment]
                try:
                    cpu_target.target_context.refresh()
                finally:
                    del sys.modules[_BLAS_MODULE]

        def on_end(self, _: object) -> None:
            pass

    event.register("numba:compile", WithoutBlas())


@contextlib.contextmanager
def on_compiling(callback: Callable[[Any], None]) -> Iterator[None]:
    """Give `callback` each function that numba starts to compile. Loading one from the cache doesn't count."""
    from numba.core import event

    class Compilations(event.Listener):
        def on_start(self, started: Any) -> None:
            callback(started.data["dispatcher"].py_func)

        def on_end(self, ended: Any) -> None:
            pass

    with event.install_listener("numba:compile", Compilations()):
        yield


def compiling_shown(progress: Progress) -> contextlib.AbstractContextManager[None]:
    """Say once that kernels are being compiled, and then count them."""
    counts = itertools.count()

    def show(function: Any) -> None:
        if not (done := next(counts)):
            progress.note("Compiling kernels for this machine. Later runs of this kind start at once.")
        progress.update("Compiling", done, None, "functions", function.__name__.lstrip("_"))

    load_compiler()
    return on_compiling(show)


def start_compiler(module: str, *arguments: str) -> subprocess.Popen[str]:
    """Run a module in a process that imports what this one would, and shares its kernel cache."""
    ensure_kernel_cache()
    paths = {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)), "PYTHONIOENCODING": "utf-8"}
    return subprocess.Popen(
        [sys.executable, "-P", "-m", module, *arguments],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | dict.fromkeys(_BLAS_VARIABLES, "1") | paths,
        encoding="utf-8",
    )


@functools.cache
def ensure_kernel_cache() -> None:
    """numba caches beside the package, else in the user's cache folder. If both are read-only it refuses to import
    a kernel, so give it a folder under the temporary one."""
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    candidates = [Path(chosen)] if chosen else []
    candidates += [Path(__file__).parent / "__pycache__", Path(user_cache) / "numba"]
    if any(_writable(folder) for folder in candidates):
        return
    os.environ["NUMBA_CACHE_DIR"] = _private_folder()
    if "numba" in sys.modules:
        sys.modules["numba"].config.reload_config()


def _writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        check_writable(folder)
    except OSError:
        return False
    return True


def _private_folder() -> str:
    """The cache holds code that will be run, so a folder that another user could have filled is never used."""
    if hasattr(os, "getuid"):
        folder = Path(tempfile.gettempdir()) / f"ooc-kernels-{os.getuid()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
        if status.st_uid == os.getuid() and not status.st_mode & 0o077:
            return str(folder)
    fresh = tempfile.mkdtemp(prefix="ooc-kernels-")
    atexit.register(shutil.rmtree, fresh, ignore_errors=True)
    return fresh
