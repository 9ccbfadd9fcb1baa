"""Declaring an option once, as a dataclass field. Its flag, config key, Python argument and help follow from that."""

from __future__ import annotations

import dataclasses
import math
import numbers
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

from ooc_ingest.base.errors import UsageError


class Number(NamedTuple):
    """The numbers that an option takes."""

    kind: type
    wanted: str
    allowed: Callable[[Any], bool]

    def holds(self, value: Any) -> bool:
        is_number = isinstance(value, numbers.Integral if self.kind is int else numbers.Real)
        return is_number and -math.inf < value < math.inf and self.allowed(value)


COUNT = Number(int, "a whole number from 1 up", lambda value: value > 0)
COUNT_OR_ZERO = Number(int, "a whole number from 0 up", lambda value: value >= 0)
POSITIVE = Number(float, "a number above 0", lambda value: value > 0)
NON_NEGATIVE = Number(float, "a number from 0 up", lambda value: value >= 0)


@dataclass(frozen=True)
class Option:
    """An option whose default is False is a switch."""

    default: Any
    group: str  # its heading in --help
    help: str
    metavar: str | None = None
    number: Number | None = None
    choices: Collection[Any] | Callable[[], Collection[Any]] | None = None
    repeats: bool = False
    rivals: str | None = None  # of the options that share this name, only one may be given

    @property
    def allowed(self) -> Collection[Any] | None:
        return self.choices() if callable(self.choices) else self.choices


def option(*fields: Any, **named: Any) -> Any:
    """A dataclass field that is an Option."""
    declared = Option(*fields, **named)
    return dataclasses.field(default=declared.default, metadata={"option": declared})


def options_of(*classes: Any) -> dict[str, Option]:
    fields = (field for kind in classes for field in dataclasses.fields(kind))
    return {field.name: field.metadata["option"] for field in fields if field.metadata}


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def checked(name: str, declared: Option, value: Any) -> Any:
    """A value given from Python, as a plain Python value, or an error that says what the option takes."""
    if value is None and declared.default is None:
        return None
    if declared.allowed is not None and value not in declared.allowed:
        raise UsageError(f"{flag_of(name)} can't be {value!r}. Choose from {', '.join(map(str, declared.allowed))}.")
    if declared.number is None or declared.repeats:
        return value
    if not declared.number.holds(value):
        raise UsageError(f"{flag_of(name)} can't be {value!r}. Give {declared.number.wanted}.")
    return declared.number.kind(value)  # numpy's scalars are not JSON


def check_fields(options: Any) -> None:
    for name, declared in options_of(options).items():
        object.__setattr__(options, name, checked(name, declared, getattr(options, name)))
