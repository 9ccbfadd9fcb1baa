"""Being a guest in the caller's process: its memory, and its log."""

from __future__ import annotations

import contextlib
import logging
import numbers
import os
from collections.abc import Collection, Iterator

from ooc_ingest.base.errors import BudgetError, UsageError
from ooc_ingest.base.escaping import printable
from ooc_ingest.base.progress import Progress
from ooc_ingest.base.sizes import format_size, parse_size
from ooc_ingest.base.system import default_memory, default_threads

FilePath = str | os.PathLike[str]
Size = int | str | None

_LOG = logging.getLogger("ooc")


class Logged(Progress):
    def note(self, text: str) -> None:
        _LOG.info(printable(text))

    def warn(self, text: str) -> None:
        _LOG.warning(printable(text))


def allowance(memory: Size, workers: int | None = None) -> int:
    """The bytes that ooc may add to this process and spend on its workers."""
    return default_memory(workers or 0) if memory is None else parse_size(memory)


def thread_count(threads: int | None) -> int:
    if threads is None:
        return default_threads()
    if not isinstance(threads, numbers.Integral) or threads < 1:
        raise UsageError(f"threads can't be {threads!r}. Give a whole number from 1 up, or None for every core.")
    return int(threads)


def check_keywords(function: str, given: Collection[str], known: Collection[str]) -> None:
    if unknown := sorted(set(given) - set(known)):
        raise UsageError(f"ooc.{function} has no option {unknown[0]!r}. Its options are named as the command's flags.")


@contextlib.contextmanager
def budget_explained(held: int) -> Iterator[None]:
    """The planners know only the cap on the whole process, and their messages are in its terms."""
    try:
        yield
    except BudgetError as error:
        raise BudgetError(
            f"{error} These sizes count {format_size(held)} that this process already holds: "
            "take that off for the memory argument."
        ) from None
