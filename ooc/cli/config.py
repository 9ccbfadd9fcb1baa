"""--config: a TOML file with one table a command, whose keys are the command's flags."""

from __future__ import annotations

import argparse
import difflib
import re
import tomllib
from collections.abc import Iterable
from typing import Any

from ooc_ingest.base.encodings import marked_encoding
from ooc_ingest.base.errors import UsageError

COMMANDS = ("ingest", "train", "predict", "eval", "inspect")
_LARGEST_FILE = 1 << 20


def read_settings(path: str, command: str, actions: Iterable[argparse.Action]) -> dict[str, Any]:
    """The values that the file gives this command's arguments, by destination, checked as a flag's would be."""
    tables = _read_tables(path)
    known = {name: action for action in actions for name in _key_names(action)}
    settings: dict[str, Any] = {}
    for key, value in tables.get(command, {}).items():
        place = f"{path}: [{command}] {key}"
        action = known.get(key.replace("_", "-"))
        if action is None:
            remedy = _suggestion(key, known) or f"The keys are the flags in ooc-{command} --help, without the dashes."
            raise UsageError(f"{place}: unknown key. {remedy}")
        if action.dest in settings:
            raise UsageError(f"{place}: set twice, under two spellings. Keep one.")
        settings[action.dest] = _checked(value, action, place)
    return settings


def _read_tables(path: str) -> dict[str, dict[str, Any]]:
    try:
        with open(path, "rb") as file:
            data = file.read(_LARGEST_FILE + 1)
    except OSError as error:
        raise UsageError(f"{path}: {error.strerror}. --config takes a TOML file.") from None
    if len(data) > _LARGEST_FILE:
        raise UsageError(f"{path}: larger than 1MB. --config takes a TOML file of settings, not data.")
    try:
        tables = tomllib.loads(re.sub("\r\n?", "\n", _decoded(data)))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError, RecursionError) as error:
        raise UsageError(
            f'{path}: not valid TOML: {error}. Write lines like memory = "512MB"; put a Windows path in single quotes.'
        ) from None
    for name, content in tables.items():
        if not isinstance(content, dict):
            raise UsageError(f"{path}: {name} is outside any table. Put it under a line like [ingest] or [train].")
        if name not in COMMANDS:
            remedy = _suggestion(name, COMMANDS) or f"The tables are {', '.join(COMMANDS)}."
            raise UsageError(f"{path}: unknown table [{name}]. {remedy}")
    return tables


def _decoded(data: bytes) -> str:
    # A legacy code page does no harm in a comment. In a value it is refused: which page it is would be a guess.
    return data.decode(marked_encoding(data) or "utf-8", "surrogateescape").removeprefix("\ufeff")


def _key_names(action: argparse.Action) -> list[str]:
    if action.dest in ("help", "version", "config"):
        return []
    if action.option_strings:
        return [flag.lstrip("-") for flag in action.option_strings]
    return [action.dest.replace("_", "-"), str(action.metavar or action.dest).lower()]


def _suggestion(word: str, choices: Iterable[str]) -> str:
    close = difflib.get_close_matches(word.lower().lstrip("-"), list(choices), n=1)
    return f"Did you mean {close[0]}?" if close else ""


def _checked(value: Any, action: argparse.Action, place: str) -> Any:
    if action.nargs == 0:
        if not isinstance(value, bool):
            raise UsageError(f"{place}: found {value!r}. Write true or false, without quotes.")
        return action.const if value else action.default
    if action.nargs in ("*", "+") or isinstance(action, argparse._AppendAction):
        return [_converted(item, action, place) for item in (value if isinstance(value, list) else [value])]
    return _converted(value, action, place)


def _converted(value: Any, action: argparse.Action, place: str) -> Any:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise UsageError(f"{place}: found {value!r}. Give one number, or one string in quotes.")
    text = str(value)
    if re.search("[\udc80-\udcff]", text):
        raise UsageError(f"{place}: the value is not UTF-8. Save the file as UTF-8.")
    try:
        converted = action.type(text) if callable(action.type) else text
    except (argparse.ArgumentTypeError, UsageError) as error:
        raise UsageError(f"{place}: {error}") from None
    except ValueError:
        raise UsageError(f"{place}: {value!r} is not a valid value. See --help.") from None
    if action.choices is not None and converted not in action.choices:
        raise UsageError(f"{place}: found {value!r}. Choose from {', '.join(map(str, action.choices))}.")
    return converted
