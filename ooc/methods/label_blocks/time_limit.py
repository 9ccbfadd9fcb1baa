"""Sharing --max-time among blocks of labels.

Frequent labels go first and get more: they cost more to solve, and give most of the answers. What a block leaves goes
to those after it. If the time still runs out, the rarest labels are left unsolved, and take the weights of a label that
no row has, which are close to their own.
"""

from __future__ import annotations

import numpy as np

from ooc.methods.label_blocks.task import Allowance, BlockResult
from ooc_ingest.base import clock

_SOLVING_SHARE = 0.96  # the rest is for starting up and publishing
_WRITING_SECONDS = 2e-7  # to merge a weight, and write it in the checkpoint and the model
_UNSOLVED_SECONDS = 3e-4  # for a block that is left unsolved, until that is measured
_KEEPING_STEPS = 0.5  # what a block that keeps its start takes to find its objective
_GRACE_SECONDS = 0.1  # an overrun that is better than leaving labels unsolved
_FEWEST_WEIGHTS, _FEWEST_BLOCKS = 16, 3  # for a label that is left unsolved, and of those that are


class TimeLimit:
    """`blocks` are yet to be solved, and each has one of the `claims` on the time.

    `kept` is the number of weights in each one's start, if a block that is left unsolved keeps them.
    """

    def __init__(
        self, began: float, seconds: float, claims: np.ndarray, blocks: list[np.ndarray], kept: np.ndarray | None
    ) -> None:
        self._deadline, self._seconds, self._warm = began + _SOLVING_SHARE * seconds, seconds, kept is not None
        self._writing = _WRITING_SECONDS * min(np.log2(2 + len(blocks)) / 8, 1.0)  # few blocks merge faster
        sizes = [0] * len(blocks) if kept is None else kept.tolist()
        self._waiting = {  # for each block: its claim on the time, its labels, and the weights that it would keep
            int(labels[0]): np.array([claim, len(labels), size])
            for claim, labels, size in zip(claims, blocks, sizes, strict=True)
        }
        self._totals = sum(self._waiting.values(), np.zeros(3))
        self._running: dict[int, tuple[float, Allowance]] = {}
        self._overrun = 0.0  # of the last block that was solved: what even a block without time takes
        self._unsolved_seconds, self._measured = _UNSOLVED_SECONDS, 16  # a block's mean, and of how many
        self._leaving = False  # whether the last task left its labels unsolved

    def share(self, group: list[np.ndarray], slots: int, weights: int, finished: int) -> Allowance:
        """For the next task of `slots` that run at once, when `finished` labels have `weights` to be written."""
        now, rounds, (claims, labels, kept) = clock.now(), len(self._waiting) / slots, self._totals.tolist()
        written = self._writing * weights
        to_write = written * labels / max(finished, 1)  # if the other labels have as many
        left = self._deadline - now - rounds * self._unsolved_seconds
        solving = left - max(min(to_write, self._seconds / 4), self._writing * kept)
        hurried = rounds * self._overrun + to_write  # what the blocks would take if they were given no time
        self._leaving = (
            solving <= written
            and hurried > max(left - written, 0.0) + _GRACE_SECONDS
            and (len(self._waiting) >= _FEWEST_BLOCKS or self._leaving)
        )
        own = sum((self._waiting.pop(int(block[0])) for block in group), np.zeros(3))
        self._totals = self._totals - own
        if self._leaving:
            allowance = Allowance(0.0, 0.0, max(int((left - written) / (self._writing * labels)), _FEWEST_WEIGHTS))
        else:
            solving = max(solving - min(written, self._seconds / 2), 0.0)
            allowance = Allowance(solving * min(slots * float(own[0]) / claims, 1.0), solving)
        self._running[int(group[0][0])] = now, allowance
        return allowance

    def finish(self, results: list[BlockResult]) -> None:
        began, allowance = self._running.pop(results[0].labels[0])
        seconds = clock.now() - began
        if allowance.unsolved_weights is not None:
            self._measured += len(results)
            self._unsolved_seconds += (seconds - len(results) * self._unsolved_seconds) / self._measured
            return
        self._overrun = max(seconds - allowance.seconds, 0.0) / len(results)
        if self._warm:
            step = seconds / sum(result.sweeps + 1 for result in results)
            self._unsolved_seconds += (_KEEPING_STEPS * step - self._unsolved_seconds) / 8
