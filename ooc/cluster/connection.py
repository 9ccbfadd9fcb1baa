"""The dask cluster of --workers or --scheduler. Nothing else starts or connects to one."""

from __future__ import annotations

import contextlib
import functools
import logging
import time
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from ooc.cluster.local_workers import LOOPBACK, QUIET_SETTINGS, LocalWorkers
from ooc_ingest.base.budget import Budget
from ooc_ingest.base.errors import OocError, UsageError
from ooc_ingest.base.system import peak_resident_bytes

CONNECT_SECONDS = 5.0
JOIN_SECONDS = 30.0  # for a first worker to join a scheduler
_REJOIN_SECONDS = 5.0  # for a nanny to replace a lost worker


@dataclass
class Traffic:
    """Between this process and all the workers, in training."""

    rounds: int = 0
    bytes_sent: int = 0
    bytes_received: int = 0


class Cluster:
    """It starts, or connects, when `client` is first used: kernels can be compiled before any worker needs them."""

    def __init__(self, local: int, scheduler: str | None, budget: Budget, threads: int, stack: ExitStack) -> None:
        self.local, self.scheduler = local, scheduler
        self.own_budget, self.worker_budget = budget.split(local) if local else (budget, Budget(budget.size))
        self.traffic = Traffic()
        self._threads, self._stack = threads, stack
        self._processes: LocalWorkers | None = None

    @functools.cached_property
    def client(self) -> Any:
        import dask
        from distributed import Client, LocalCluster

        self._stack.enter_context(_silenced("distributed", "distributed.client", "tornado", "asyncio"))
        address = self.scheduler
        if address is None:
            self._stack.enter_context(dask.config.set(QUIET_SETTINGS))
            own = LocalCluster(
                n_workers=0,
                host=LOOPBACK,
                protocol="tcp",
                dashboard_address=f"{LOOPBACK}:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=False,
            )
            address = self._stack.enter_context(own).scheduler_address
            self._processes = LocalWorkers(address, self.local, max(self._threads // self.local, 1))
            self._stack.callback(self._processes.close)
        try:
            client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False, direct_to_workers=True)
        except (OSError, ValueError, TypeError) as error:
            malformed = not isinstance(error, OSError)
            raise (UsageError if malformed else OocError)(
                f"--scheduler {address} is not an address that dask can use ({error}). Write it as tcp://HOST:PORT."
                if malformed
                else f"no dask scheduler answers at {address}. Start one with `dask scheduler`, or check the address."
            ) from None
        self._stack.callback(client.close, CONNECT_SECONDS)
        return client

    @functools.cached_property
    def workers(self) -> int:
        return len(self.await_workers(self.local))

    def present(self) -> dict[str, int]:
        """Each worker's address and threads."""
        try:
            if self.client.status == "running":
                return dict(sorted(self.client.nthreads().items()))
        except OSError:
            pass
        raise OocError(f"lost the dask scheduler{self._place}. Start it again and repeat the command.")

    def await_workers(self, wanted: int) -> dict[str, int]:
        """The workers, once there are as many as wanted or no more seem to be coming."""
        self.present()
        began = time.monotonic()
        while True:
            found, waited = self.present(), time.monotonic() - began
            if found and (len(found) >= wanted or (not self.local and waited > _REJOIN_SECONDS)):
                return found
            if self._processes is not None:
                self._processes.check()
            elif waited > JOIN_SECONDS:
                raise OocError(
                    f"the dask scheduler{self._place} has no workers. Start some with `dask worker {self.scheduler}`."
                )
            time.sleep(0.02)

    def local_peaks(self) -> int:
        """The sum of the peak memories of the workers that share this process's budget."""
        return sum(self.client.run(peak_resident_bytes, on_error="ignore").values()) if self._processes else 0

    @property
    def _place(self) -> str:
        return f" at {self.scheduler}" if self.scheduler else ""


@contextlib.contextmanager
def open_cluster(workers: int | None, scheduler: str | None, budget: Budget, threads: int) -> Iterator[Cluster]:
    """With `workers`, they and this process share `budget` and `threads`. With `scheduler`, each has it all."""
    if bool(workers) == bool(scheduler) or (workers or 1) < 1:
        raise UsageError("give either --workers, with a count of 1 or more, or --scheduler, with an address.")
    with ExitStack() as stack:
        try:
            cluster = Cluster(workers or 0, scheduler or None, budget, threads, stack)
            if scheduler:
                cluster.present()  # a wrong address should fail before any long work
            yield cluster
        except Exception as error:
            if type(error).__name__ == "KilledWorker":
                raise workers_keep_dying() from None
            if type(error).__name__ in ("CancelledError", "FutureCancelledError", "ClosedClientError"):
                raise OocError("lost the dask scheduler. Start it again and repeat the command.") from None
            raise


def workers_keep_dying() -> OocError:
    return OocError(
        "one dask worker after another was lost at the same step. Look at their logs, and check that each may "
        "use as much as --memory allows."
    )


@contextlib.contextmanager
def _silenced(*names: str) -> Iterator[None]:
    """dask logs tracebacks for events that are either survived or reported as errors here."""
    levels = {logger: logger.level for logger in map(logging.getLogger, names)}
    for logger in levels:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)
