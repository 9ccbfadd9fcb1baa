"""What one pass over the input is asked to do, and what it met."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ooc_ingest.base.errors import DataError
from ooc_ingest.base.escaping import quoted

_MOST_WARNINGS = 20


class ByteRange(NamedTuple):
    """A part of a plain file that holds whole rows or sequences. `split_source` makes them."""

    start: int
    stop: int
    first_line: int


class Job(NamedTuple):
    """What is left of making a batch, which any thread may do."""

    call: Callable[[], Any]
    size: float  # about 1 for a batch of the usual size


def _in_turn(jobs: Iterable[Job]) -> Iterator[Any]:
    return (job.call() for job in jobs)


@dataclass
class Reading:
    names: bool = True  # False: batches may come without names
    labels: bool = True  # False: batches may come without labels
    echo: bool = False  # keep each row's text
    labels_required: bool = True  # False when predicting: every row is then yielded, even an empty one
    id: str | None = None  # the column to carry as `Batch.ids`, or "tag" for vw
    carried: tuple[str, ...] = ()  # the columns to carry as `Batch.cells`
    # Given rows' `cell_hashes` and `cells`, which of them to make features for. A reader may leave out the others.
    wanted: Callable[[Any, dict[str, Any]], Any] | None = None
    run_jobs: Callable[[Iterable[Job]], Iterator[Any]] = _in_turn  # yields their results in order
    live: bool = False  # a pipe whose writer may wait for answers: yield each row as soon as it is complete
    skip_bad: int = 0
    batch_nonzeros: int = 1 << 19
    memory: int | None = None  # the process's --memory, to which the limits on a row are fitted
    byte_range: ByteRange | None = None
    on_bytes: Callable[[int], None] | None = None  # called with each further count of bytes read, as stored
    skipped: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # doubts about how the input was read; see `warn`
    remarks: dict[str, None] = field(default_factory=dict)  # for the summary, each once
    spellings: Any = None  # formats.label_checks.Spellings, of the input that is being read
    unlabelled: int = 0  # vw rows that were left out because they are only for testing
    ignored: dict[str, bool] = field(default_factory=dict)  # whether each name of --ignore was met
    categories: dict[str, Counter[str]] = field(default_factory=dict)  # of a table's first rows, unless ingesting
    rows_counted: int = 0  # in `categories`
    collisions: Any = None  # features.folding.Collisions, under --hash-bits

    def merge(self, other: Reading) -> None:
        """Add what another part of the same pass met."""
        self.skipped += other.skipped
        if len(self.skipped) > self.skip_bad:
            raise self._too_many(self.skipped[self.skip_bad])
        for warning in other.warnings:
            self.warn(warning)
        self.remarks |= other.remarks
        self.unlabelled += other.unlabelled
        self.ignored |= {name: met or self.ignored.get(name, False) for name, met in other.ignored.items()}
        if self.collisions and other.collisions:
            self.collisions.merge(other.collisions)
        self.collisions = self.collisions or other.collisions

    def warn(self, message: str) -> None:
        """Keep a warning for the user, once, and only while there are few."""
        if len(self.warnings) < _MOST_WARNINGS and message not in self.warnings:
            self.warnings.append(message)

    def notes(self) -> list[str]:
        """What to tell the user after the pass, besides `skipped` and `warnings`."""
        notes = list(self.remarks)[:_MOST_WARNINGS]
        notes += [self.collisions.summary()] if self.collisions else []
        notes += [f"--ignore {quoted(name)} matched no feature." for name, met in self.ignored.items() if not met]
        if self.unlabelled:
            notes.append(f"Left out {self.unlabelled:,} vw row(s) without a label, as Vowpal Wabbit does in training.")
        return notes

    def reject(self, source: str, line: int, problem: str) -> None:
        """Note a bad row, which the caller then leaves out, or raise if --skip-bad allows no more.

        `problem` is the cause and the remedy, as sentences.
        """
        message = f"{source}, line {line}: {problem}"
        if len(self.skipped) < self.skip_bad:
            self.skipped.append(message)
        elif self.skip_bad:
            raise self._too_many(message)
        elif self.labels_required:
            raise DataError(f"{message} To leave out up to N bad rows, ingest with --skip-bad N.")
        else:
            raise DataError(message)

    def _too_many(self, message: str) -> DataError:
        return DataError(f"{message} That is more bad rows than --skip-bad {self.skip_bad} allows.")
