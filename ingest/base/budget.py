"""The memory budget. Planners ask it what is left, and it words their refusals."""

from __future__ import annotations

from dataclasses import dataclass, replace

from ooc_ingest.base import system
from ooc_ingest.base.errors import BudgetError
from ooc_ingest.base.sizes import MB, format_size

LEAST_PROCESS = 384 * MB  # for a process that compiles kernels and runs dask
# The one account of what a process takes before it holds any data.
_INTERPRETER = 128 * MB  # with numba loaded
_KERNELS = 72 * MB  # that a training loads or compiles, with some to spare
_DASK = 40 * MB  # a worker's modules and buffers


@dataclass(frozen=True)
class Budget:
    """One process's part of --memory, in bytes."""

    stated: int  # as the user gave it
    held: int = 0  # what the API's caller held already, which is not counted
    others: int = 0  # what is given to other processes
    processes: int = 1  # that share it

    @classmethod
    def added(cls, stated: int) -> Budget:
        """Make the budget of a call of the API, which may spend `stated` on top of what the process holds now."""
        system.release_freed_memory()
        return cls(stated, system.resident_bytes())

    @property
    def size(self) -> int:
        """The --memory of a command that had as much to spend. It is the same in every run, unlike `left`."""
        return self.stated - self.others + min(self.held, _INTERPRETER)

    def for_data(self, on_worker: bool = False) -> int:
        """What a trainer can usually spend. Unlike `free`, it is the same in every run, so a model may depend on it."""
        return self.size - _INTERPRETER - _KERNELS - (_DASK if on_worker else 0)

    def left(self, release: bool = True) -> int:
        """What may still be allocated. Without `release`, what the allocator keeps for reuse counts as spent."""
        if release:
            system.release_freed_memory()
        return self.stated - self.others + self.held - system.resident_bytes()

    def free(self) -> int:
        """What a plan may spend: what is left, less a margin for the allocator's waste and Python's own objects."""
        return self.left() - 10 * MB - self.stated // self.processes // 32

    def less(self, reserved: int) -> Budget:
        return replace(self, others=self.others + reserved)

    def split(self, workers: int) -> tuple[Budget, Budget]:
        """This process's part, and that of each of its local workers."""
        processes = workers + 1
        each = max(self.size // processes, LEAST_PROCESS)
        if self.stated + self.held < processes * LEAST_PROCESS or self.stated <= workers * each:
            enough = processes * LEAST_PROCESS
            raise BudgetError(
                f"--memory {format_size(self.stated)} is too little for --workers {workers}: it covers all "
                f"{processes} processes. Use --memory {enough // MB}MB.",
                enough,
            )
        own = Budget(self.stated, self.held, workers * each, processes)
        return own, Budget(self.stated, 0, self.stated - each, processes)

    def enough(self, shortfall: int) -> int:
        """A --memory that would do for a job that lacks `shortfall` bytes in this process."""
        return -(-(self.stated + shortfall * self.processes) * 11 // 10 // (32 * MB)) * 32 * MB

    def refusal(self, shortfall: int, reason: str, otherwise: str = "") -> BudgetError:
        """The error for such a job. `reason` is like "to train on this store"."""
        enough = self.enough(shortfall)
        remedy = f"Use --memory {enough // MB}MB" + (f", or {otherwise}" if otherwise else "")
        return BudgetError(f"--memory {format_size(self.stated)} is too little {reason}. {remedy}.", enough)
