"""The one policy for --max-time among independent tasks.

Each task claims time in proportion to its work. When it starts it gets that share of what is left, so what one task
leaves goes to those after it. A task that is cut short must not end worse than it started: it keeps the weights that
it was given, unless it has shown that its own are better.
"""

from __future__ import annotations

import math
import threading

from ooc_ingest.base import clock


class TimeShares:
    """Shares out the time until `deadline`, by `clock.now`, which may be infinite. Threads may call it at once."""

    def __init__(self, deadline: float, work: float = 0.0) -> None:
        self.deadline = deadline
        self._work = work  # of the tasks that have not started
        self._lock = threading.Lock()

    def add(self, work: float) -> None:
        """Count in work that is still to start. Negative work corrects an estimate."""
        with self._lock:
            self._work += work

    def take(self, work: float, slots: int, reserved: float = 0.0) -> float:
        """The seconds for a task that starts now, among `slots` that run at once. `reserved` seconds are kept back."""
        with self._lock:
            share = 1.0 if slots * work >= self._work else slots * work / self._work
            self._work -= work
        return math.inf if self.deadline == math.inf else share * self.left(reserved)

    def left(self, reserved: float = 0.0) -> float:
        return max(self.deadline - clock.now() - reserved, 0.0)
