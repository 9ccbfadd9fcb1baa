"""Being a guest in the caller's process: its memory, and its log."""

from __future__ import annotations

import inspect
import logging
import numbers
import os
from collections.abc import Callable, Collection
from typing import Any, TypeVar

from ooc_ingest.base.budget import Budget
from ooc_ingest.base.errors import UsageError
from ooc_ingest.base.escaping import printable
from ooc_ingest.base.option import Option
from ooc_ingest.base.progress import Progress
from ooc_ingest.base.sizes import parse_size
from ooc_ingest.base.system import default_memory, default_threads

FilePath = str | os.PathLike[str]
Size = int | str | None

Function = TypeVar("Function")

_LOG = logging.getLogger("ooc")


class Logged(Progress):
    def note(self, text: str) -> None:
        _LOG.info(printable(text))

    def warn(self, text: str) -> None:
        _LOG.warning(printable(text))


def allowance(memory: Size, workers: int | None = None) -> int:
    """The bytes that ooc may add to this process and spend on its workers."""
    return default_memory(workers or 0) if memory is None else parse_size(memory)


def budget_of(memory: Size | Budget, workers: int | None = None) -> Budget:
    """A command gives a Budget, which counts its whole process."""
    return memory if isinstance(memory, Budget) else Budget.added(allowance(memory, workers))


def thread_count(threads: int | None) -> int:
    if threads is None:
        return default_threads()
    if not isinstance(threads, numbers.Integral) or threads < 1:
        raise UsageError(f"threads can't be {threads!r}. Give a whole number from 1 up, or None for every core.")
    return int(threads)


def check_keywords(function: str, given: Collection[str], known: Collection[str]) -> None:
    if unknown := sorted(set(given) - set(known)):
        raise UsageError(f"ooc.{function} has no option {unknown[0]!r}. Its options are named as the command's flags.")


def takes(options: dict[str, Option]) -> Callable[[Function], Function]:
    """Show the options that a function takes as `**flags` in its signature, and in its docstring for `{options}`."""

    def decorate(function: Any) -> Any:
        signature = inspect.signature(function)
        *own, flags = signature.parameters.values()
        added = {name: declared for name, declared in options.items() if name not in signature.parameters}
        named = [inspect.Parameter(name, own[-1].kind, default=declared.default) for name, declared in added.items()]
        function.__signature__ = signature.replace(parameters=[*own, *named, flags])
        entries = (f"{name} : default={each.default!r}\n        {each.help}" for name, each in added.items())
        function.__doc__ = (function.__doc__ or "").replace("{options}", "\n    ".join(entries))
        return function

    return decorate
