"""Shares --max-time among blocks of labels, and keeps time back for writing their weights.

Frequent labels go first and get more: they cost more to solve, and give most of the answers. If the time still runs
out, the rarest labels are left unsolved. They keep their warm start, or else take the weights of a label that no row
has, which are close to their own.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ooc.execution.time_shares import TimeShares
from ooc.methods.label_blocks.task import BlockResult, TaskTime
from ooc_ingest.base import clock

_SOLVING_SHARE = 0.96  # the rest is for starting up and publishing
_WRITING_SECONDS = 2e-7  # to merge a weight, and write it in the checkpoint and the model
_UNSOLVED_SECONDS = 3e-4  # for a block that is left unsolved, until that is measured
_KEEPING_STEPS = 0.5  # what a block that keeps its start takes to find its objective
_GRACE_SECONDS = 0.1  # an overrun that is better than leaving labels unsolved
_FEWEST_WEIGHTS = 16  # for a label that is left unsolved
_FEWEST_BLOCKS = 3  # that it is worth leaving unsolved


class WaitingBlock(NamedTuple):
    work: float
    labels: int
    start_weights: int


class TimeLimit:
    """Gives each task its time. `waiting` has the blocks that are yet to be solved, each by its first label."""

    def __init__(self, began: float, seconds: float, waiting: dict[int, WaitingBlock]) -> None:
        self._seconds, self._waiting = seconds, dict(waiting)
        self._shares = TimeShares(began + _SOLVING_SHARE * seconds, sum(block.work for block in waiting.values()))
        self._labels = sum(block.labels for block in waiting.values())
        self._start_weights = sum(block.start_weights for block in waiting.values())
        self._is_warm = self._start_weights > 0
        self._weight_seconds = _WRITING_SECONDS * min(np.log2(2 + len(waiting)) / 8, 1.0)  # few blocks merge faster
        self._running: dict[int, tuple[float, TaskTime]] = {}
        self._overrun = 0.0  # of the last block that was solved: what even a block without time takes
        self._unsolved_seconds = _UNSOLVED_SECONDS  # the mean for a block
        self._unsolved_count = 16  # the blocks that this mean counts as being from
        self._leaves_unsolved = False  # whether the last task did

    def share(self, group: list[np.ndarray], slots: int, weights: int, finished: int) -> TaskTime:
        """The time for the next task, of `slots` that run at once. `finished` labels have `weights` to be written."""
        rounds, labels = len(self._waiting) / slots, self._labels
        writing_finished = self._weight_seconds * weights
        writing_others = writing_finished * labels / max(finished, 1)  # if the other labels have as many
        passing_over = rounds * self._unsolved_seconds
        reserved = passing_over + max(
            min(writing_others, self._seconds / 4), self._weight_seconds * self._start_weights
        )
        spare = self._shares.left(passing_over + writing_finished)
        self._leaves_unsolved = (
            self._shares.left(reserved) <= writing_finished
            and rounds * self._overrun + writing_others > spare + _GRACE_SECONDS
            and (len(self._waiting) >= _FEWEST_BLOCKS or self._leaves_unsolved)
        )
        own = [self._waiting.pop(int(block[0])) for block in group]
        self._labels -= sum(block.labels for block in own)
        self._start_weights -= sum(block.start_weights for block in own)
        reserved += min(writing_finished, self._seconds / 2)
        seconds = self._shares.take(sum(block.work for block in own), slots, reserved)
        if self._leaves_unsolved:
            most_weights = max(int(spare / (self._weight_seconds * labels)), _FEWEST_WEIGHTS)
            time = TaskTime(seconds=0.0, whole=0.0, unsolved_weights=most_weights)
        else:
            time = TaskTime(seconds=seconds, whole=self._shares.left(reserved))
        self._running[int(group[0][0])] = clock.now(), time
        return time

    def finish(self, results: list[BlockResult]) -> None:
        """Learn from how long a task took."""
        began, time = self._running.pop(results[0].labels[0])
        seconds = clock.now() - began
        if time.unsolved_weights is not None:
            self._unsolved_count += len(results)
            self._unsolved_seconds += (seconds - len(results) * self._unsolved_seconds) / self._unsolved_count
            return
        self._overrun = max(seconds - time.seconds, 0.0) / len(results)
        if self._is_warm:
            step = seconds / sum(result.sweeps + 1 for result in results)
            self._unsolved_seconds += (_KEEPING_STEPS * step - self._unsolved_seconds) / 8
