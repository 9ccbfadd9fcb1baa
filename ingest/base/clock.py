"""The clock of every time limit and duration. It stands still while the machine sleeps, and nobody can set it."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Callable

_TICK_SECONDS = 1.0
_ASLEEP_SECONDS = 30.0  # longer than a busy machine keeps a thread waiting


class AwakeClock:
    """A clock that counts sleep, less the sleep. A thread reads it every second, so a long gap can only be that."""

    def __init__(self, read: Callable[[], float]) -> None:
        self._read, self._lock = read, threading.Lock()
        self._last: float | None = None
        self._slept = 0.0

    def __call__(self) -> float:
        with self._lock:
            reading = self._read()
            if self._last is None:
                threading.Thread(target=self._tick, name="ooc-clock", daemon=True).start()
            elif reading - self._last > _ASLEEP_SECONDS:
                self._slept += reading - self._last
            self._last = reading
            return reading - self._slept

    def _tick(self) -> None:
        while True:
            time.sleep(_TICK_SECONDS)
            self()


# Seconds from an arbitrary start, which differs between processes. On Linux and macOS Python's own clock stops during
# sleep. On Windows it runs on, and in Modern Standby so does the system's "unbiased" one, while programs are suspended.
now: Callable[[], float] = AwakeClock(time.perf_counter) if sys.platform == "win32" else time.perf_counter
