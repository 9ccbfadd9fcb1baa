"""What a command prints: results on standard output; progress, warnings and errors on standard error."""

from __future__ import annotations

import contextlib
import json
import math
import os
import shutil
import sys
import threading
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from ooc_ingest.base.clock import now
from ooc_ingest.base.errors import StorageError
from ooc_ingest.base.escaping import printable
from ooc_ingest.base.progress import Progress
from ooc_ingest.base.sizes import format_size
from ooc_ingest.base.system import is_broken_pipe

_REDRAW_SECONDS = 0.1
_FIRST_LOG_SECONDS, _LOG_SECONDS = 2.0, 10.0


class OutputClosed(Exception):
    """Whoever read standard output has gone, as `head` does."""


class Console(Progress):
    """Prints a command's results, messages and progress.

    On a terminal, progress is one line that is redrawn. In a log it is a plain line every ten seconds.

    The first line comes sooner, so that a person who follows the log sees that the run has begun.
    """

    def __init__(
        self, command: str, quiet: bool = False, as_json: bool = False, clock: Callable[[], float] = now
    ) -> None:
        self.command = command
        self.quiet = quiet
        self.as_json = as_json
        self._clock = clock
        self._terminal = sys.stderr is not None and sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
        self._lock = threading.RLock()
        self._drawn = 0  # the width of the progress line now on the terminal
        self._due = clock() + (_REDRAW_SECONDS if self._terminal else _FIRST_LOG_SECONDS)
        self._stage = ""
        self._stage_start = (0.0, 0.0)  # time, amount done

    def note(self, text: str) -> None:
        if not self.quiet:
            self._say(text)

    def warn(self, text: str) -> None:
        self._say(f"{self.command}: warning: {text}")

    def error(self, text: str) -> None:
        self._say(f"{self.command}: error: {text}")

    def update(self, stage: str, done: float, total: float | None, unit: str, detail: str = "") -> None:
        if self.quiet:
            return
        with self._lock:
            now = self._clock()
            if stage != self._stage or done < self._stage_start[1]:
                self._stage, self._stage_start = stage, (now, done)
                if self._drawn:  # a long step may follow, and the line must not go on naming the last
                    self._due = now
            if now < self._due:
                return
            self._due = now + (_REDRAW_SECONDS if self._terminal else _LOG_SECONDS)
            started, done_then = self._stage_start
            rate = (done - done_then) / (now - started) if now > started else 0.0
            line = printable(_progress_line(stage, done, total, unit, rate, detail))
            if self._terminal:
                line = line[: shutil.get_terminal_size().columns - 1]
                _to_stderr("\r" + line.ljust(self._drawn))
                self._drawn = len(line)
            else:
                _to_stderr(line + "\n")

    def clear(self) -> None:
        """Take the progress line off the terminal."""
        with self._lock:
            if self._drawn:
                _to_stderr("\r" + " " * self._drawn + "\r")
                self._drawn = 0

    def result(self, fields: dict[str, Any], lines: Iterable[str] = ()) -> None:
        """The command's result: `fields` with --json, else `lines`."""
        text = to_json(fields) + "\n" if self.as_json else "".join(printable(line) + "\n" for line in lines)
        self.write(text.encode())

    def write(self, data: bytes | memoryview) -> None:
        """UTF-8 to standard output, as it is."""
        if sys.stdout is None:
            raise OutputClosed
        if sys.stdout.isatty():
            self.clear()
        try:
            if hasattr(sys.stdout, "buffer"):
                rest = memoryview(data)
                while rest:  # an unbuffered stream may take only a part
                    rest = rest[sys.stdout.buffer.write(rest) :]
            else:
                sys.stdout.write(bytes(data).decode())
            sys.stdout.flush()
        except OSError as error:
            _discard(sys.stdout)
            if is_broken_pipe(error):
                raise OutputClosed from None
            raise StorageError(f"standard output: {error.strerror}. The output is incomplete.") from None

    def _say(self, text: str) -> None:
        with self._lock:
            self.clear()
            _to_stderr("".join(printable(line) + "\n" for line in text.split("\n")))


def to_json(value: Any) -> str:
    """Strict JSON on one line: what is not finite becomes null."""
    return json.dumps(_plain(value))


def table(rows: Sequence[Sequence[object]], left: int = 1) -> list[str]:
    """Aligned lines. The first `left` columns are flush left, the rest flush right."""
    cells = [[printable(str(cell)) for cell in row] for row in rows]
    widths = [min(max(map(len, column)), 60) for column in zip(*cells, strict=True)]
    return [
        "  ".join(
            cell.ljust(widths[index]) if index < left else cell.rjust(widths[index]) for index, cell in enumerate(row)
        ).rstrip()
        for row in cells
    ]


def format_duration(seconds: float) -> str:
    if seconds < 59.5:
        return f"{seconds:.1f} s" if seconds < 10 else f"{seconds:.0f} s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes} min {rest:02d} s" if minutes < 60 else f"{minutes // 60} h {minutes % 60:02d} min"


def _progress_line(stage: str, done: float, total: float | None, unit: str, rate: float, detail: str) -> str:
    share = f"{min(done / total, 1):.0%}" if total else ""
    left = f"{format_duration((total - done) / rate)} left" if rate > 0 and total and done < total else ""
    if unit == "iterations":  # their total is only an estimate
        parts = [share and f"about {share}", left, f"iteration {done:,.0f}"]
    elif not unit and not total:
        parts = []
    else:
        shown = format_size if unit == "bytes" else "{:,.0f}".format
        words = [shown(done), f"of {shown(total)}" if total else "", "" if unit == "bytes" else unit]
        amount = " ".join(filter(None, [*words, share and f"({share})"]))
        speed = shown(rate) if unit == "bytes" or rate >= 10 else f"{rate:.2g}"
        parts = [amount, f"{speed}/s" if rate > 0 else "", left]
    described = ", ".join(filter(None, [*parts, detail]))
    return f"{stage}: {described}" if described else stage


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return _plain(value.tolist()) if hasattr(value, "tolist") else value


def _to_stderr(text: str) -> None:
    """A log that can't be written is no reason to lose a night's training."""
    if sys.stderr is None:
        return
    try:
        sys.stderr.write(text)
        sys.stderr.flush()
    except OSError:
        _discard(sys.stderr)


def _discard(stream: Any) -> None:
    """Point a failed stream at nothing, or the interpreter's last flush would complain of it."""
    with contextlib.suppress(OSError, ValueError), open(os.devnull, "wb") as nothing:
        os.dup2(nothing.fileno(), stream.fileno())
