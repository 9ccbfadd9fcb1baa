"""The dask cluster of --workers or --scheduler. Nothing else starts or connects to one."""

from __future__ import annotations

import contextlib
import functools
import logging
import pkgutil
import time
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from ooc import __version__
from ooc.execution.dask.local_workers import LOOPBACK, QUIET_SETTINGS, LocalWorkers
from ooc.execution.dask.tasks import TaskPool, wrong_version
from ooc_ingest.base import clock
from ooc_ingest.base.budget import Budget
from ooc_ingest.base.errors import OocError, UsageError
from ooc_ingest.base.system import peak_resident_bytes

CONNECT_SECONDS = 5.0
_LOCAL_CONNECT_SECONDS = 120.0  # our own scheduler is known to be there, however busy the machine
JOIN_SECONDS = 30.0  # for a first worker to join a scheduler
_REJOIN_SECONDS = 5.0  # for a nanny to replace a lost worker


@dataclass
class Traffic:
    """Between this process and all the workers, in training."""

    rounds: int = 0
    bytes_sent: int = 0
    bytes_received: int = 0


class Cluster:
    """A dask client and its workers. It starts or connects at its first use, so that kernels can be compiled first."""

    def __init__(self, local: int, scheduler: str | None, budget: Budget, threads: int, stack: ExitStack) -> None:
        self.local, self.scheduler = local, scheduler
        self.own_budget, self.worker_budget = budget.split(local) if local else (budget, Budget(budget.size))
        self.traffic = Traffic()
        self._threads, self._stack = threads, stack
        self._processes: LocalWorkers | None = None

    @functools.cached_property
    def client(self) -> Any:
        import dask
        from distributed import Client

        self._stack.enter_context(_silenced("distributed", "distributed.client", "tornado", "asyncio"))
        # A task's rows travel with it by design, and are within the budget.
        self._stack.enter_context(dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}))
        if self.scheduler is None:
            address, security = self._start_local_cluster()
        else:
            address, security = self.scheduler, None
        encrypted = dask.config.get("distributed.comm.require-encryption") or address.startswith("tls://")
        if encrypted and security is None:
            _check_tls()
        _check_address(address, encrypted)
        timeout = CONNECT_SECONDS if self.scheduler else _LOCAL_CONNECT_SECONDS
        try:
            client = Client(address, timeout=timeout, set_as_default=False, direct_to_workers=True, security=security)
        except OSError:
            also = " and the certificates in dask's TLS settings" if encrypted else ""
            remedy = f"Start one with `dask scheduler`, or check the address{also}"
            raise OocError(f"no dask scheduler answers at {address}. {remedy}.") from None
        self._stack.callback(client.close, timeout)
        return client

    def _start_local_cluster(self) -> tuple[str, Any]:
        """The scheduler's address, and the key to it.

        dask runs whatever code reaches its ports, and every user of the machine can reach loopback. So each end
        speaks only TLS, and only to the holder of a key that is made for this run.
        """
        import dask
        from distributed import LocalCluster, Security

        self._stack.enter_context(dask.config.set(QUIET_SETTINGS))
        security = Security.temporary()
        own = LocalCluster(
            n_workers=0,
            host=LOOPBACK,
            protocol="tls",
            security=security,
            dashboard_address=f"{LOOPBACK}:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=False,
        )
        address = self._stack.enter_context(own).scheduler_address
        self._processes = LocalWorkers(address, security, self.local, max(self._threads // self.local, 1))
        self._stack.callback(self._processes.close)
        return address, security

    @functools.cached_property
    def workers(self) -> int:
        return len(self.await_workers(self.local))

    @functools.cached_property
    def tasks(self) -> TaskPool:
        self.workers  # noqa: B018 - it waits for them, and checks their version
        return TaskPool(self.client)

    def present(self) -> dict[str, int]:
        """Each worker's address and threads."""
        try:
            if self.client.status == "running":
                return dict(sorted(self.client.nthreads().items()))
        except OSError:
            pass
        raise OocError(f"lost the dask scheduler{self._place}. Start it again and repeat the command.")

    def await_workers(self, wanted: int) -> dict[str, int]:
        """The workers, once there are as many as wanted or no more seem to be coming. All have this version of ooc."""
        self.present()
        began = clock.now()
        while True:
            found, waited = self.present(), clock.now() - began
            if found and (len(found) >= wanted or (not self.local and waited > _REJOIN_SECONDS)):
                break
            if self._processes is not None:
                self._processes.check()
            elif waited > JOIN_SECONDS:
                raise OocError(
                    f"the dask scheduler{self._place} has no workers. Start some with `dask worker {self.scheduler}`."
                )
            time.sleep(min(0.02 + waited / 20, 0.5))  # asking takes processor time that the workers need
        for address, version in self.client.run(pkgutil.resolve_name, "ooc:__version__", on_error="return").items():
            if isinstance(version, str | ImportError) and version != __version__:
                raise wrong_version(f"the dask worker at {address}", version, __version__)
        return found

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


def _check_address(address: str, encrypted: bool) -> None:
    """A client that meets a malformed address stays open, and can block the start of another when it is collected."""
    from distributed.comm import get_address_host_port, parse_address

    try:
        get_address_host_port(address)
        if encrypted and parse_address(address)[0] in ("tcp", "ws"):
            raise ValueError("its settings require encryption")
    except (ValueError, NotImplementedError) as error:
        remedy = f"Write it as {'tls' if encrypted else 'tcp'}://HOST:PORT"
        raise UsageError(f"--scheduler {address} is not an address that dask can use ({error}). {remedy}.") from None


def _check_tls() -> None:
    """dask finds a missing or unusable certificate only when it connects, and then blames the address."""
    from distributed import Security

    try:
        problem = None if Security().get_connection_args("client")["ssl_context"] else "there are none"
    except OSError as error:
        problem = str(error)
    if problem:
        raise UsageError(
            f"--scheduler needs TLS certificates ({problem}). Name their files in dask's settings "
            "distributed.comm.tls.ca-file, .client.cert and .client.key."
        )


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
