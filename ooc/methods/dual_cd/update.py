"""--update for the flat models. The state has a matrix of weights and one of duals for each block of labels."""

from __future__ import annotations

import math
import threading
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ooc.data.rows import Columns
from ooc.data.shuffled import shuffle_rows
from ooc.data.spill import SpillBuffer
from ooc.execution.journal import Journal
from ooc.methods.dual_cd.kept_entries import DUALS, SUMS, Entries, StagedEntries, read_entries
from ooc.methods.dual_cd.passes import table_penalty
from ooc.methods.dual_cd.revising import LabelBlock, RowLoads
from ooc.methods.dual_cd.solver import Sources, label_blocks, nonzero_weights, table_width
from ooc.methods.dual_cd.trainer import DualTrainer
from ooc.methods.dual_cd.update_trainer import (
    READING_SHARE,
    USUAL_VISITS,
    EveryLabelChanges,
    Report,
    UnfitStateError,
    UpdatingTrainer,
    spare_bytes,
    spare_for_changes,
)
from ooc.methods.job import Start, Trainer, TrainingJob
from ooc.methods.label_blocks.finished import FinishedWeights
from ooc.methods.label_blocks.plan import writing_bytes
from ooc.methods.label_blocks.starts import BlockStarts
from ooc.methods.protocol import Solution, Stopping
from ooc.methods.state_changes import stage_cold_rows
from ooc.penalties.base import Penalty
from ooc.simd import LANES, aligned_zeros
from ooc_ingest.base.sizes import MB

BLOCK_SIZE = 1 << 20  # the most words of rows in a load
_BLOCK_DUALS = 1 << 19
_LOAD_BYTES = 40 * MB  # a load, packed and unpacked, and the runs of entries that are read and written beside it


class FlatUpdatingTrainer(UpdatingTrainer):
    def cold_trainer(self) -> Trainer:
        return DualTrainer(self.job)

    def update(self, penalty: Penalty, stopping: Stopping, report: Report) -> Solution:
        return _Update(self.job, penalty, stopping, report).run()

    def stage(self, penalty: Penalty, weights: Start) -> None:
        job, state, store = self.job, self.job.state, self.job.store
        loss, outputs = job.header.kind, job.problem.loss.outputs
        lanes, spare = _lanes_that_fit(job)
        columns = Columns.of(store, job.problem, np.float32, fold=False)
        blocks = label_blocks(loss, store.label_counts[-outputs:], lanes)
        buffer = SpillBuffer(job.scratch, spare // 2)
        starts = BlockStarts(weights(), columns, blocks, outputs, buffer)

        def tick(done: float) -> None:
            job.progress.update("Keeping the state", round(done * store.rows), store.rows, "rows")

        size = _block_size(lanes, store.nonzeros, store.rows)
        count = (store.nonzeros + 6 * store.rows) // size + 1
        files = shuffle_rows(store, job.problem, columns, count, buffer, job.options.seed, lambda done: tick(done / 2))
        _, fields = stage_cold_rows(state, store, job.options, columns, (file.read() for file in files))
        loads = RowLoads(files, columns, outputs, spare // 2 if len(blocks) > 1 else 0)
        ranks = np.empty_like(columns.numbers)
        ranks[columns.numbers] = np.arange(len(ranks))
        sums, duals = state.stage(SUMS), state.stage(DUALS)
        for number, labels in enumerate(blocks):
            block = LabelBlock(loss, labels, loads, penalty, job.options.seed)
            staged = StagedEntries(sums, str(number))
            for run in starts.of(labels):
                entries = Entries(run["column"], run["output"], run["value"])
                block.fill(block.weights.table, entries)
                staged.add(entries._replace(places=ranks[entries.places]))
            staged.finish()
            staged = StagedEntries(duals, str(number))
            for entries in block.implied_duals():
                staged.add(entries)
                tick((1 + number / len(blocks)) / 2)
            staged.finish()
            del block
        for file in files:
            file.delete()
        own = {"label_blocks": [labels.tolist() for labels in blocks], "lanes": lanes, "classes": _two_classes(job)}
        state.finish(fields | own | {"nonzeros": store.nonzeros})


def _two_classes(job: TrainingJob) -> list[str] | None:
    """The labels, if they share one output."""
    return list(job.store.labels) if job.problem.loss.outputs < len(job.store.labels) else None


def _block_size(lanes: int, nonzeros: int, rows: int) -> int:
    return min(BLOCK_SIZE, _BLOCK_DUALS // table_width(lanes) * (nonzeros // rows + 6))


def _block_bytes(lanes: int, columns: int, rows: int) -> int:
    """What a block of labels takes while it visits so many rows."""
    return 4 * table_width(lanes) * (columns + rows) + 4 * rows + _LOAD_BYTES


def _lanes_that_fit(job: TrainingJob) -> tuple[int, int]:
    """The labels in a block, and the bytes that are then left."""
    store, outputs = job.store, job.problem.loss.outputs
    room, beside_rows = spare_for_changes(job)
    for lanes in [outputs] if job.header.kind == "softmax" else [min(LANES >> halved, outputs) for halved in range(5)]:
        if (needed := _block_bytes(lanes, store.features, int(USUAL_VISITS * store.rows))) <= room:
            return lanes, min(room - needed, beside_rows)
    raise UnfitStateError("an update would need more memory")


class _Outcome(NamedTuple):
    objective: float
    gap: float
    sweeps: int


class _Update:
    def __init__(self, job: TrainingJob, penalty: Penalty, stopping: Stopping, report: Report) -> None:
        self._job, self._penalty, self._tol, self._report = job, penalty, stopping.tol, report
        state, fields = job.state, job.state.fields
        if fields["classes"] != _two_classes(job):
            raise UnfitStateError("the two classes are not those of the last run")
        self._lanes = len(job.store.labels) if job.header.kind == "softmax" else fields["lanes"]
        self._buffer = SpillBuffer(job.scratch, spare_for_changes(job)[1] // 4)
        size = _block_size(self._lanes, fields["nonzeros"], fields["cold_rows"])
        self._changes = EveryLabelChanges(state, job.store, job.problem, self._buffer, size)
        names = list(map(str, range(len(fields["label_blocks"]))))
        self._old_sums, self._old_duals = state.open(SUMS, *names), state.open(DUALS, *names)
        self._blocks = self._label_blocks()
        self._caller, self._done = threading.current_thread(), 0.0

    def _label_blocks(self) -> list[np.ndarray]:
        """The kept blocks without the labels that have gone. New labels fill the last block, and then more."""
        changes, is_live = self._changes, self._changes.store_labels >= 0
        if self._job.header.kind == "softmax" and not is_live.all():
            raise UnfitStateError("a label has gone, and every row's dual had a share of it")
        blocks = [[label for label in labels if is_live[label]] for labels in changes.fields["label_blocks"]]
        for label in range(changes.first_new_label, len(is_live)):
            if len(blocks[-1]) == self._lanes:
                blocks.append([])
            blocks[-1].append(label)
        changes.fields["label_blocks"] = blocks
        return [np.array(labels, np.int64) for labels in blocks]

    def run(self) -> Solution:
        job, changes, state = self._job, self._changes, self._job.state
        changes.add_new_rows(lambda: self._report(0.0))
        files = changes.files_to_visit(lambda: self._report(READING_SHARE / 2))
        columns, rows = changes.kept.columns, sum(file.counts.rows for file in files)
        try:
            a_block = _block_bytes(self._lanes, columns.shared, rows)
            tables = 5 * (changes.first_new_row + state.new_rows) + 4 * rows + 12 * len(columns.keys)
            spare = spare_bytes(job, tables + max(a_block, writing_bytes(job.store)))
            at_once = min(job.threads.count, len(self._blocks), 1 + spare // 2 // a_block)
            spare -= (at_once - 1) * a_block
            self._prepare(RowLoads(files, columns, len(changes.store_labels), spare // 2), spare // 4)
            outcomes = []
            for outcome in job.threads.map(self._revise, range(len(self._blocks)), at_once):
                outcomes.append(outcome)
                self._done = len(outcomes) / len(self._blocks)
        finally:
            for file in files:
                file.delete()
        state.finish(changes.fields)
        return self._solution(outcomes)

    def _prepare(self, loads: RowLoads, room: int) -> None:
        """Set what the blocks of labels share."""
        job, changes, state, columns = self._job, self._changes, self._job.state, self._changes.kept.columns
        self._loads, self._numbers = loads, loads.numbers()
        self._in_turn = np.append(changes.in_turn, np.zeros(state.new_rows, bool))
        self._place_of = np.full(len(self._in_turn), -1, np.int32)
        self._place_of[self._numbers] = np.arange(len(self._numbers))
        in_turn = max(np.count_nonzero(self._in_turn), 1)
        visited = len(self._numbers) - state.deleted_rows - state.new_rows
        self._unvisited_share = max(1 / changes.revisited - visited / in_turn, 0.0)
        self._sources = Sources(columns.numbers.astype(np.int32), np.zeros(len(columns.keys), np.float32))
        self._sums, self._duals = state.stage(SUMS), state.stage(DUALS)
        self._finished = FinishedWeights(Journal(job.scratch / "updated"), columns, job.problem.loss.outputs, room)

    def _tick(self) -> None:
        if threading.current_thread() is self._caller:
            self._report(READING_SHARE + (1 - READING_SHARE) * self._done)

    def _revise(self, number: int) -> _Outcome:
        """Bring a block of labels up to date, and stage it. The rows in turn stand for those that aren't visited."""
        job, name, outcome = self._job, str(number), _Outcome(0.0, 0.0, 0)
        staged_sums, staged_duals = StagedEntries(self._sums, name), StagedEntries(self._duals, name)
        if len(labels := self._blocks[number]):
            seed = job.options.seed + len(self._in_turn)
            block = LabelBlock(job.header.kind, labels, self._loads, self._penalty, seed)
            for entries in _entries_of(block, self._old_sums, name):
                block.fill(block.weights.table, entries._replace(places=self._changes.old_numbers[entries.places]))
            duals = aligned_zeros((len(self._numbers) * block.weights.width + LANES,), np.float32)
            for entries in _entries_of(block, self._old_duals, name):
                places = self._place_of[entries.places]
                block.fill(duals, entries._replace(places=places).where(places >= 0))
                staged_duals.add(entries.where(places < 0))
            first_new = self._changes.first_new_label
            before, after, sweeps = block.revise(duals, self._in_turn, first_new, self._tol, self._tick)
            for entries in block.revised_duals(duals, self._numbers):
                staged_duals.add(entries)
            self._list_weights(block, staged_sums)
            outcome = _Outcome(
                objective=table_penalty(block.weights) + after.loss + self._unvisited_share * before.loss,
                gap=after.gap + self._unvisited_share * before.gap,
                sweeps=sweeps,
            )
        staged_sums.finish()
        staged_duals.finish()
        return outcome

    def _list_weights(self, block: LabelBlock, staged: StagedEntries) -> None:
        prune, store_labels = float(self._job.options.prune or 0.0), self._changes.store_labels
        no_duals = np.zeros_like(block.weights.live)
        for run in nonzero_weights(block.weights, no_duals, self._sources, block.labels, prune):
            staged.add(Entries(run["column"], run["output"].copy(), run["value"]))
            run["output"] = store_labels[run["output"]]
            self._finished.add(int(block.labels[0]), run)

    def _solution(self, outcomes: list[_Outcome]) -> Solution:
        job, kept, finished = self._job, self._changes.kept, self._finished
        objective = math.fsum(outcome.objective for outcome in outcomes)
        return Solution(
            objective=objective,
            lower_bound=objective - math.fsum(outcome.gap for outcome in outcomes),
            converged=True,
            stop_reason="updated",
            nonzeros=finished.nonzeros,
            features_kept=finished.features,
            working_columns=len(kept.columns.keys),
            epochs=1,
            iterations=max(outcome.sweeps for outcome in outcomes),
            evaluations=sum(outcome.sweeps for outcome in outcomes),
            bytes_read=self._changes.bytes_read,
            weights=finished.blocks,
            parts=lambda: kept.idf_parts(job.store, job.problem),
            has_scaling=True,
            is_estimate=True,
        )


def _entries_of(block: LabelBlock, journal: Journal, name: str) -> Iterator[Entries]:
    """A block's kept entries, but for those of labels that have gone. A new block has none."""
    for entries in read_entries(journal, name) if name in journal else ():
        yield entries.where(block.lane_of[entries.labels] >= 0)
