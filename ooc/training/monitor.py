"""What happens after each iteration: progress, the trace, the report's history, checkpoints and held signals."""

from __future__ import annotations

import _thread
import contextlib
import json
import math
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from ooc.model.weights import WeightBlock
from ooc.options.train import TrainOptions
from ooc_ingest.base import clock
from ooc_ingest.base.durable import make_folders, write_errors
from ooc_ingest.base.errors import StorageError
from ooc_ingest.base.progress import Progress
from ooc_ingest.base.system import STOPPING_SIGNALS, peak_resident_bytes, resident_bytes

if TYPE_CHECKING:
    from ooc.methods.protocol import Iteration

SIGNAL_GRACE_SECONDS = 5.0
_HISTORY_POINTS = 2000


class HeldSignals:
    """Keeps a stopping signal back until the weights can be saved. A second signal, or a long wait, lets it through."""

    def __init__(self) -> None:
        self.pending: int | None = None
        self._handlers: dict[int, Any] = {}
        self._timer: threading.Timer | None = None

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in STOPPING_SIGNALS:
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    self._handlers[number] = signal.signal(number, self._hold)
        return self

    def __exit__(self, *exception: Any) -> None:
        self.release()

    def _hold(self, number: int, frame: object) -> None:
        if self.pending is not None:
            self.release()
            return
        self.pending = number
        self._timer = threading.Timer(SIGNAL_GRACE_SECONDS, _thread.interrupt_main, [number])
        self._timer.daemon = True
        self._timer.start()

    def stop_waiting(self) -> None:
        """The weights are at hand, and saving them may take longer than the wait was allowed to."""
        if self._timer is not None:
            self._timer.cancel()

    def release(self) -> None:
        """Give the signals back to their handlers, and raise the one that was held."""
        self.stop_waiting()
        while self._handlers:
            signal.signal(*self._handlers.popitem())
        number, self.pending = self.pending, None
        if number is not None:
            signal.raise_signal(number)


def checkpoint_interval(elapsed: float, last_cost: float) -> float:
    """A kill loses a quarter of the work so far, a minute at most, unless saving would take over 1% of the time."""
    return max(min(max(elapsed / 4, 2.0), 60.0), 100 * last_cost)


def show_iteration(progress: Progress, stage: str, iteration: Iteration) -> None:
    """The total is an estimate, from the share of the work that is done."""
    total = iteration.iteration / iteration.done if iteration.done else None
    detail = f"objective {iteration.objective:.8g}, {iteration.nonzeros:,} weights"
    progress.update(stage, iteration.iteration, total, "iterations", detail)


class TrainingMonitor:
    """The engine's observer. `history` holds evenly spaced iterations, and is kept only for a report."""

    def __init__(self, options: TrainOptions, progress: Progress) -> None:
        self.history: list[dict[str, Any]] = []
        self._options = options
        self._progress = progress
        self._iterations = 0
        self._stride = 1
        self._seconds = 0.0  # of all solves so far
        self._warned = False
        self._trace = None
        if options.trace is not None:
            with write_errors(Path(options.trace)):
                make_folders(Path(options.trace).absolute().parent)
                self._trace = open(options.trace, "wb", buffering=0)  # noqa: SIM115 - `close` does it

    def close(self) -> None:
        if self._trace is not None:
            self._trace.close()
            self._trace = None

    @contextlib.contextmanager
    def solving(
        self, step: int, save: Callable[[Iterable[WeightBlock]], None]
    ) -> Iterator[Callable[[Iteration], None]]:
        """The observer for one solve. A signal that comes after its last call is raised on leaving."""
        every = self._options.checkpoint_every
        earlier_seconds, started = self._seconds, clock.now()
        due = started + (checkpoint_interval(0, 0) if every is None else every)

        def observe(iteration: Iteration) -> None:
            nonlocal due
            self._seconds = earlier_seconds + iteration.seconds
            self._show(step, iteration)
            now, stopping = clock.now(), signals.pending is not None
            if stopping or now >= due:
                if stopping:
                    signals.stop_waiting()
                saved = self._try_saving(save, iteration)
                cost = clock.now() - now
                due = now + cost + (checkpoint_interval(now - started, cost) if every is None else every)
                if stopping:
                    if saved:
                        self._progress.note("Interrupted. A checkpoint is saved, and the same command resumes from it.")
                    signals.release()

        with HeldSignals() as signals:
            yield observe

    def _try_saving(self, save: Callable[[Iterable[WeightBlock]], None], iteration: Iteration) -> bool:
        try:
            if iteration.weights is not None:  # or the trainer keeps its own checkpoints
                save(iteration.weights())
        except StorageError as error:
            if not self._warned:
                self._progress.warn(f"no checkpoint was saved, and training goes on. {error}")
            self._warned = True
            return False
        return True

    def _show(self, step: int, iteration: Iteration) -> None:
        self._iterations += 1
        stage = f"Penalty {step + 1} of {self._options.path}" if step < (self._options.path or 0) else "Training"
        show_iteration(self._progress, stage, iteration)
        row: dict[str, Any] = {"seconds": self._seconds}
        for name in ("epoch", "iteration", "nonzeros", "working_set", "working_columns", "bytes_read"):
            row[name] = int(getattr(iteration, name))
        for name in ("objective", "lower_bound"):
            value = getattr(iteration, name)
            row[name] = float(value) if value is not None and math.isfinite(value) else None
        if self._options.path:
            row["path_step"] = step
        self._write_trace(row)
        if self._options.report is not None:
            self._remember(row)

    def _write_trace(self, row: dict[str, Any]) -> None:
        if self._trace is None:
            return
        try:
            self._trace.write(json.dumps(row).encode() + b"\n")
        except OSError as error:  # no reason to lose the training
            self._progress.warn(f"{self._options.trace}: can't write: {error.strerror}. The trace ends here.")
            self.close()

    def _remember(self, row: dict[str, Any]) -> None:
        if self.history and (self.history[-1]["count"] - 1) % self._stride:
            self.history.pop()  # it was kept only for being the latest
        if len(self.history) >= _HISTORY_POINTS:
            self.history, self._stride = self.history[::2], 2 * self._stride
        self.history.append(
            row | {"count": self._iterations, "resident": resident_bytes(), "peak": peak_resident_bytes()}
        )
