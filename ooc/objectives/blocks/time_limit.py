"""Sharing --max-time among blocks of labels.

Frequent labels go first and get more: they cost more to solve, and give most of the answers. What a block leaves goes
to those after it. If the time still runs out, the rarest labels are left unsolved, and take the weights of a label that
no row has, which are close to their own.
"""

from __future__ import annotations

import numpy as np

from ooc_ingest.base import clock

_SOLVING_SHARE = 0.96  # the rest is for starting up and publishing
_WRITING_SECONDS = 1.5e-7  # to merge a weight, and write it in the checkpoint and the model
_UNSOLVED_SECONDS = 3e-4  # for a block that is left unsolved, until that is measured
_GRACE_SECONDS = 0.1  # an overrun that is better than leaving labels unsolved
_FEWEST_WEIGHTS, _FEWEST_BLOCKS = 16, 3  # for a label that is left unsolved, and of those that are


class TimeLimit:
    """`counts` are each label's rows, and `blocks` those that are yet to be solved."""

    def __init__(self, began: float, seconds: float, counts: np.ndarray, blocks: list[np.ndarray]) -> None:
        self._deadline, self._seconds = began + _SOLVING_SHARE * seconds, seconds
        self._claims = {int(labels[0]): int(counts[labels].sum()) + 1 for labels in blocks}
        self._claimed, self._labels = sum(self._claims.values()), sum(map(len, blocks))
        self._running: dict[int, tuple[float, int, bool]] = {}  # when each task is due, its blocks, and if it solves
        self._overrun = 0.0  # of the last block that was solved: what even a block without time takes
        self._leaving = False  # whether the last task left its labels unsolved
        self._unsolved = np.array([_UNSOLVED_SECONDS, 1.0]) * 16  # seconds and blocks

    def share(self, group: list[np.ndarray], slots: int, weights: int, labels: int) -> tuple[float, int | None]:
        """A task's `seconds` and `unsolved_weights`, when `labels` are finished and have `weights` to be written."""
        now, blocks = clock.now(), len(self._claims)
        left = self._deadline - now - blocks * self._unsolved[0] / self._unsolved[1] / slots
        written = _WRITING_SECONDS * weights
        to_write = written * self._labels / max(labels, 1)  # if the other labels have as many weights
        solving = left - min(to_write, self._seconds / 4)
        needed = blocks * max(self._overrun, 0.0) / slots + to_write  # by the other blocks, were they given no time
        self._leaving = (
            solving <= written
            and needed > max(left - written, 0.0) + _GRACE_SECONDS
            and (blocks >= _FEWEST_BLOCKS or self._leaving)
        )
        unsolved = (
            max(int((left - written) / (_WRITING_SECONDS * self._labels)), _FEWEST_WEIGHTS) if self._leaving else None
        )
        claim = sum(self._claims.pop(int(own[0])) for own in group)
        solving = 0.0 if self._leaving else max(solving - min(written, self._seconds / 2), 0.0)
        seconds = solving * min(slots * claim / self._claimed, 1.0)
        self._claimed, self._labels = self._claimed - claim, self._labels - sum(map(len, group))
        self._running[int(group[0][0])] = now + seconds, len(group), unsolved is None
        return seconds, unsolved

    def finish(self, first_label: int) -> None:
        due, blocks, solved = self._running.pop(first_label)
        if solved:
            self._overrun = (clock.now() - due) / blocks
        else:
            self._unsolved += clock.now() - due, blocks
