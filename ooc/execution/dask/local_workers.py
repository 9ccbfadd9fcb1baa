"""The worker processes of --workers.

They are plain subprocesses that run this module. dask's nannies would import the caller's main script again in each,
and would add a tracker process that the budget has to pay for.
"""

from __future__ import annotations

import asyncio
import os
import signal
import subprocess
import sys
import tempfile
import threading
from pathlib import Path
from typing import Any

from ooc.runtime import ensure_kernel_cache, limit_blas_threads, load_compiler
from ooc_ingest.base.errors import OocError

LOOPBACK = "127.0.0.1"
QUIET_SETTINGS = {
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.system-monitor.log-length": 10,
    "distributed.admin.tick.interval": "500ms",
    "distributed.scheduler.http.routes": [],
    "distributed.scheduler.worker-ttl": None,  # a local worker that dies closes its socket; a stopped one comes back
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
}
_FAILED_STARTS = 3
_CERTIFICATE, _KEY = "OOC_WORKER_CERTIFICATE", "OOC_WORKER_KEY"


class LocalWorkers:
    """Keeps `count` workers running, and replaces any that dies."""

    def __init__(self, scheduler: str, security: Any, count: int, threads: int) -> None:
        # The workers import what this process would. Other users can read a command line, but not the environment.
        self._environment = os.environ | {
            "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
            _CERTIFICATE: security.tls_worker_cert,
            _KEY: security.tls_worker_key,
        }
        self._folder = tempfile.TemporaryDirectory(prefix="ooc-workers-", ignore_cleanup_errors=True)
        self._command = [sys.executable, "-P", "-m", __name__, scheduler, str(threads), self._folder.name]
        self._lock = threading.Lock()
        self._closed = False
        self._running: dict[int, subprocess.Popen[bytes]] = {}
        self._failure: str | None = None
        self._keepers = [threading.Thread(target=self._keep, args=(slot,), daemon=True) for slot in range(count)]
        for keeper in self._keepers:
            keeper.start()

    def _keep(self, slot: int) -> None:
        log, failures = Path(self._folder.name, f"{slot}.log"), 0
        try:
            while failures < _FAILED_STARTS:
                with self._lock, open(log, "wb") as errors:
                    if self._closed:
                        return
                    pipe, variables = subprocess.PIPE, self._environment
                    process = subprocess.Popen(self._command, stdin=pipe, stdout=pipe, stderr=errors, env=variables)
                    self._running[slot] = process
                with process:
                    assert process.stdout is not None
                    failures = 0 if process.stdout.read(1) else failures + 1
                    process.wait()
            lines = log.read_text(errors="replace").strip().splitlines()
            self._failure = lines[-1] if lines else f"exit status {process.returncode}"
        except OSError as error:
            self._failure = str(error)

    def check(self) -> None:
        if self._failure is not None:
            raise OocError(f"a worker process can't start ({self._failure}). Fix that, or leave out --workers.")

    def close(self) -> None:
        with self._lock:
            self._closed = True
            for process in self._running.values():
                process.kill()  # a worker holds nothing that is not in the store or in scratch
        for keeper in self._keepers:
            keeper.join()
        self._folder.cleanup()


async def _serve(scheduler: str, threads: int, folder: str) -> None:
    import dask
    from distributed import Security, Worker

    dask.config.set(QUIET_SETTINGS)
    certificate, key = os.environ.pop(_CERTIFICATE), os.environ.pop(_KEY)
    security = Security(
        require_encryption=True, tls_ca_file=certificate, tls_worker_cert=certificate, tls_worker_key=key
    )
    async with Worker(
        scheduler,
        nthreads=threads,
        host=LOOPBACK,
        protocol="tls",
        security=security,
        local_directory=folder,
        memory_limit=0,  # ooc keeps to its own budget, and dask's pausing and spilling would get in its way
        dashboard=False,
        dashboard_address=f"{LOOPBACK}:0",
    ) as worker:
        os.write(1, b".")
        os.dup2(2, 1)
        await worker.finished()


def _exit_with_parent() -> None:
    """Standard input ends when the parent has gone, however it went."""
    pipe = os.dup(0)
    # On Windows, loading numpy looks at standard input, and would wait for ever behind a read of it.
    with open(os.devnull, "rb") as nothing:
        os.dup2(nothing.fileno(), 0)

    def wait() -> None:
        os.read(pipe, 1)
        os._exit(0)

    threading.Thread(target=wait, daemon=True).start()


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    _exit_with_parent()
    limit_blas_threads()
    ensure_kernel_cache()
    load_compiler()
    asyncio.run(_serve(sys.argv[1], int(sys.argv[2]), sys.argv[3]))
