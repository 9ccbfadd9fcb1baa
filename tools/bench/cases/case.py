"""What a benchmark case is."""

from collections.abc import Callable
from dataclasses import dataclass

from tools.bench.session import Session


@dataclass(frozen=True)
class Case:
    run: Callable[[Session], None]
    minutes: float  # roughly, on one core of a laptop, at the default time limits
    about: str
    alone: bool = False  # It uses two cores or times the disk: run nothing beside it.
