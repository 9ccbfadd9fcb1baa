"""The one family of errors. A message gives the place, the cause and the remedy."""

from typing import Any


class OocError(Exception):
    """Any failure that is not a bug. `exit_status` is what a command exits with."""

    exit_status = 1


class DataError(OocError, ValueError):
    """Input that can't be read or trained on."""


class StorageError(OocError):
    """A damaged, newer or unwritable store or model."""


class UsageError(OocError, ValueError):
    """A wrong call: options that don't go together, or a path that can't serve."""

    exit_status = 2


class BudgetError(UsageError):
    """The job can't fit in the memory allowed. `needed` is a budget that would do, in bytes."""

    def __init__(self, message: str = "", needed: int = 0) -> None:
        super().__init__(message)
        self.needed = needed


class QualityError(OocError):
    """A guard refused a change to a store or model, which is untouched. `result` is the TrainResult, if any."""

    result: Any = None
    exit_status = 3


class BusyError(OocError):
    """Another process is writing the store or model."""

    exit_status = 75
