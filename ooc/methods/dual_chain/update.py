"""--update for chains. The state has the table's sums before their soft threshold, so L1 is no obstacle."""

from __future__ import annotations

from collections.abc import Generator, Iterable, Iterator
from dataclasses import astuple, replace

import numpy as np

from ooc.data.packed_rows import RowScaling
from ooc.data.rows import Columns
from ooc.data.shuffled import shuffle_rows
from ooc.data.spill import Record, SpillBuffer
from ooc.methods.dual_cd.kept_entries import DUALS, SUMS, Entries, StagedEntries, read_entries
from ooc.methods.dual_cd.update_trainer import (
    READING_SHARE,
    USUAL_VISITS,
    Report,
    UnfitStateError,
    UpdatingTrainer,
    spare_bytes,
    spare_for_changes,
)
from ooc.methods.dual_chain.ascent import ChainAscent, Visited
from ooc.methods.dual_chain.blocks import ChainLayout
from ooc.methods.dual_chain.kept_sequences import (
    BLOCK_SIZE,
    NumberedBlock,
    SequenceChanges,
    fill_duals,
    openings_of,
    stage_openings,
    whole_sequences,
)
from ooc.methods.dual_chain.marginals import ChainBuffers
from ooc.methods.dual_chain.sequences import chain_setting, frequent_squares, no_usage
from ooc.methods.dual_chain.steps import EVALUATE, GAP, MATCH, SPREAD, ChainSetting, visit
from ooc.methods.dual_chain.table import TABLE_WORKING_BYTES, ChainTable
from ooc.methods.dual_chain.trainer import ChainDualTrainer
from ooc.methods.job import Start, Trainer, TrainingJob
from ooc.methods.protocol import Solution, Stopping
from ooc.methods.state import SolverState
from ooc.methods.state_changes import stage_cold_rows
from ooc.model.weights import WeightBlock
from ooc.penalties.base import Penalty
from ooc_ingest.base.sizes import MB

_ROUNDS, _MOST_ROUNDS = 3, 20  # of about two visits to a sequence
_FREE_WORK = 1 << 20  # non-zeros. Few sequences get more rounds, while those take next to no time
_KEPT_BLOCK_SIZE = 1 << 20
_LISTED_CELLS = 1 << 18
_WORKING_BYTES = TABLE_WORKING_BYTES + 32 * MB
_LEAST_WEIGHT = 1e-4  # in the state
_TRANSITIONS, _FEATURES = "transitions", "features"


class ChainUpdatingTrainer(UpdatingTrainer):
    def cold_trainer(self) -> Trainer:
        return ChainDualTrainer(self.job)

    def without_rows(self, solution: Solution) -> Solution:
        records = [Record(astuple(block), self.job.scratch) for block in solution.weights()]
        return replace(solution, weights=lambda: (WeightBlock(*record.get()) for record in records))

    def stage(self, penalty: Penalty, weights: Start) -> None:
        job, state, store = self.job, self.job.state, self.job.store
        room, beside_rows = spare_for_changes(job)
        usual = _held_bytes(job, *(int(USUAL_VISITS * size) for size in (store.nonzeros, store.rows, store.sequences)))
        table_bytes = 4 * job.problem.loss.span * store.features
        if (spare := room - table_bytes - max(usual, table_bytes * bool(penalty.l1) + _held_bytes(job, 0, 0, 0))) < 0:
            raise UnfitStateError("an update would need more memory")
        columns = Columns.of(store, job.problem, np.float32, fold=False)
        buffer, count = SpillBuffer(job.scratch, min(spare, beside_rows)), store.nonzeros // _KEPT_BLOCK_SIZE + 1
        files = shuffle_rows(store, job.problem, columns, count, buffer, job.options.seed, lambda _: None)
        _, fields = stage_cold_rows(state, store, job.options, columns, (file.read() for file in files))
        first_items = stage_openings(state, np.concatenate([openings_of(own) for own in store.stored.segments]))

        table, random = _empty_table(job, columns), np.random.default_rng(job.options.seed)
        layout, scaling, cells = table.layout, RowScaling.of(columns), _cells(table)
        setting = chain_setting(layout, float(penalty.l1), np.array([1 / penalty.l2], np.float32))
        table.load(weights(), setting)
        sums, staged, done = _cells(_empty_table(job, columns)), StagedEntries(state.stage(DUALS), DUALS), 0
        for packed in whole_sequences(files, first_items, buffer):
            own = NumberedBlock.of(packed, scaling, first_items, layout, np.zeros((layout.links, 2)))
            buffers, order = _buffers_for([own], layout), np.arange(len(own.is_gone))
            visit(own.block, own.duals, order, cells, setting, buffers, MATCH)
            if penalty.l1:
                visit(own.block, own.duals, order, sums, setting, buffers, SPREAD)
            staged.add(own.entries(layout, random))
            done += packed.counts.rows
            job.progress.update("Keeping the state", done, store.rows, "rows")
        staged.finish()
        for start, stop in table.ranges() if penalty.l1 else ():  # The weights that are 0 hide their sums.
            np.copyto(cells[start:stop], sums[start:stop].clip(-penalty.l1, penalty.l1), where=cells[start:stop] == 0)
        _stage_table(state, table, penalty, random)
        state.finish(fields)

    def update(self, penalty: Penalty, stopping: Stopping, report: Report) -> Solution:
        job, state = self.job, self.job.state
        buffer = SpillBuffer(job.scratch, spare_for_changes(job)[1] // 4)
        changes = SequenceChanges(state, job.store, job.problem, buffer, _KEPT_BLOCK_SIZE)
        if (changes.store_labels < 0).any():
            raise UnfitStateError("a label has gone, and every sequence's dual had a share of it")
        old_sums, old_duals = state.open(SUMS, _TRANSITIONS, _FEATURES), state.open(DUALS, DUALS)
        changes.add_new_rows(lambda: report(0.0))
        sequences = _visited_sequences(job, changes, buffer, report)
        table, layout, rows = sequences.table, sequences.table.layout, len(changes.first_items)
        for name, first_row in ((_TRANSITIONS, 0), (_FEATURES, layout.links)):
            for places, labels, values in read_entries(old_sums, name):
                _cells(table)[(places.astype(np.int64) + first_row) * layout.span + labels] = values
        staged, random = StagedEntries(state.stage(DUALS), DUALS), np.random.default_rng([job.options.seed, rows])
        for entries in fill_duals(sequences.numbered, read_entries(old_duals, DUALS), rows, layout):
            staged.add(entries)

        ascent = ChainAscent(sequences, penalty, job.options.seed + rows)
        ascent.add_proximal_term()
        others_loss, others_gap = sequences.estimate_unvisited(changes, ascent.setting)
        sequences.take_out_gone(ascent.setting)
        found, rounds = ascent.certify(), 0
        most_rounds = min(max(_FREE_WORK // sequences.nonzeros, _ROUNDS), _MOST_ROUNDS)
        while rounds < most_rounds and found.gap + found.proximal_gap > stopping.tol * found.objective:
            for _ in ascent.ascend():
                report(READING_SHARE + (1 - READING_SHARE) * rounds / most_rounds)
            found, rounds = ascent.certify(), rounds + 1
            ascent.adapt(found)
        ascent.drop_proximal_term()

        for own in sequences.numbered:
            staged.add(own.entries(layout, random))
        staged.finish()
        _stage_table(state, table, penalty, random)
        state.finish(changes.fields)
        _reorder_labels(table, changes.store_labels.argsort())
        setting, objective = ascent.setting, found.objective + others_loss
        return Solution(
            objective=objective,
            lower_bound=objective - max(found.gap + found.proximal_gap + others_gap, 0.0),
            converged=True,
            stop_reason="updated",
            nonzeros=found.nonzeros,
            features_kept=table.count_features(setting),
            working_columns=len(table.columns.keys),
            epochs=1,
            iterations=rounds,
            evaluations=round(ascent.visits / sequences.count),
            bytes_read=changes.bytes_read,
            weights=lambda: table.weights(setting),
            parts=lambda: changes.kept.idf_parts(job.store, job.problem),
            has_scaling=True,
            is_estimate=True,
        )


def _visited_sequences(
    job: TrainingJob, changes: SequenceChanges, buffer: SpillBuffer, report: Report
) -> _HeldSequences:
    files = changes.files_to_visit(lambda: report(READING_SHARE / 2))
    columns, rows = changes.kept.columns, sum(file.counts.rows for file in files)
    held = _held_bytes(
        job, sum(file.counts.nonzeros for file in files), rows, rows * job.store.sequences // job.store.rows
    )
    spare_bytes(job, held + 4 * job.problem.loss.span * columns.shared + 4 * len(changes.first_items))
    table = _empty_table(job, columns)
    usage, scaling = no_usage(table.layout), RowScaling.of(columns)
    numbered = [
        NumberedBlock.of(packed, scaling, changes.first_items, table.layout, usage)
        for packed in whole_sequences(files, changes.first_items, buffer)
    ]
    return _HeldSequences(numbered, table, frequent_squares(usage))


class _HeldSequences:
    """Implements Sequences, for those that an update visits."""

    sweeps = 6

    def __init__(self, numbered: list[NumberedBlock], table: ChainTable, squares: np.ndarray) -> None:
        self.numbered, self.table, self.squares = numbered, table, squares
        self.count = sum(len(own.is_gone) for own in numbered)
        self.nonzeros = sum(len(own.block.slots) for own in numbered) or 1
        self.mass = sum(float(np.diff(own.block.item_indptr) @ own.block.weights) for own in numbered)
        self.buffers = _buffers_for(numbered, table.layout)

    def blocks(self, random: np.random.Generator | None, writes: bool) -> Generator[Visited, None, None]:
        for number in range(len(self.numbered)) if random is None else random.permutation(len(self.numbered)):
            yield self.numbered[number].block, self.numbered[number].duals, _cells(self.table)

    def table_runs(self, writes: bool) -> Iterator[np.ndarray]:
        yield _cells(self.table)

    def setting(self, l1: float, inverses: np.ndarray) -> ChainSetting:
        return chain_setting(self.table.layout, l1, inverses)

    def load(self, weights: Iterable[WeightBlock], setting: ChainSetting) -> None:
        self.table.load(weights, setting)

    def take_out_gone(self, setting: ChainSetting) -> None:
        """Subtract their terms from the table. They stay in their blocks, with no weight, and take no step."""
        for block, duals, _, is_gone in self.numbered:
            block.weights[is_gone] *= -1
            visit(block, duals, np.flatnonzero(is_gone), _cells(self.table), setting, self.buffers, SPREAD)
            block.weights[is_gone] = 0
            duals.residuals.reshape(-1, self.table.layout.span)[np.repeat(is_gone, np.diff(block.row_indptr))] = 0

    def estimate_unvisited(self, changes: SequenceChanges, setting: ChainSetting) -> tuple[float, float]:
        """The loss and the gap of the sequences that aren't visited, from those whose turn it is."""
        loss = gap = 0.0
        in_turn = visited = 0
        for own in self.numbered:
            old = np.flatnonzero((own.first_numbers < changes.first_new_row) & ~own.is_gone)
            order = old[changes.in_turn[own.first_numbers[old]]]
            loss += visit(own.block, own.duals, order, _cells(self.table), setting, self.buffers, EVALUATE)
            gap += float(own.duals.records[order, GAP].sum())
            in_turn, visited = in_turn + len(order), visited + len(old)
        share = max(1 / changes.revisited - visited / max(in_turn, 1), 0.0)
        return share * loss, share * gap


def _held_bytes(job: TrainingJob, nonzeros: int, rows: int, sequences: int) -> int:
    """For an update's blocks and duals, and for one more block while it is made or listed."""
    loss, longest = job.problem.loss, job.longest * (job.store.nonzeros // job.store.rows + 8)
    a_row = 4 * loss.span + 24
    held = 12 * nonzeros + a_row * (rows + loss.transition_rows * sequences)
    table_rows = job.store.rows + loss.transition_rows * job.store.sequences
    block = (BLOCK_SIZE + longest) * table_rows // (job.store.nonzeros + 6 * job.store.rows) * 8 * a_row
    return held + block + 4 * loss.span * longest + _WORKING_BYTES


def _empty_table(job: TrainingJob, columns: Columns) -> ChainTable:
    loss = job.problem.loss
    layout = ChainLayout.of(columns, loss.outputs, loss.span, loss.transition_rows)
    return ChainTable(columns, layout._replace(size=layout.links + columns.shared), np.float32, folder=None)


def _cells(table: ChainTable) -> np.ndarray:
    return table.cells.read(0, table.layout.size * table.layout.span)


def _buffers_for(numbered: list[NumberedBlock], layout: ChainLayout) -> ChainBuffers:
    items, rows, columns = np.max([[np.diff(indptr).max() for indptr in own.block[:3]] for own in numbered], axis=0)
    return ChainBuffers.make(layout.labels, layout.span, int(items), int(rows), int(columns), np.float32)


def _reorder_labels(table: ChainTable, order: np.ndarray) -> None:
    if (order == np.arange(len(order))).all():
        return
    cells, layout = _cells(table), table.layout
    for start, stop in table.ranges():
        rows = cells[start:stop].reshape(-1, layout.span)
        rows[:, : len(order)] = rows[:, order]
    transitions = cells.reshape(-1, layout.span)[: layout.links]
    transitions[:] = transitions[order[: layout.links]]


def _stage_table(state: SolverState, table: ChainTable, penalty: Penalty, random: np.random.Generator) -> None:
    """A sum that is well within the threshold need only be right on average."""
    layout, journal, least = table.layout, state.stage(SUMS), penalty.l1 / 2 or _LEAST_WEIGHT * penalty.l2
    rows, labels, step = (
        _cells(table).reshape(-1, layout.span),
        np.arange(layout.span),
        _LISTED_CELLS // layout.span + 1,
    )
    parts = (_TRANSITIONS, 0, np.arange(layout.links)), (_FEATURES, layout.links, np.sort(table.columns.numbers))
    for name, first_row, places in parts:
        staged = StagedEntries(journal, name)
        for first in range(0, len(places), step):
            some = places[first : first + step]
            staged.add(Entries.of_table(rows[some + first_row], some, labels, least, random))
        staged.finish()
