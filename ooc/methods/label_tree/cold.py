"""Training label trees from the start: reading the store, growing the trees, and giving their model's parts."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ooc.data.packed_rows import RowCounts, RowScaling
from ooc.data.rows import Columns, trained_label_counts
from ooc.data.scaled_store import scaling_parts
from ooc.data.shuffled import deal_rows, fill_blocks
from ooc.data.spill import SpillBuffer
from ooc.execution.journal import Journal
from ooc.execution.runner import TaskRunner
from ooc.execution.time_shares import TimeShares
from ooc.methods.job import TrainingJob
from ooc.methods.label_tree import node_rows, shape
from ooc.methods.label_tree.classifiers import DUALS, EARLY, WEIGHTS, NodeSettings
from ooc.methods.label_tree.earlier import with_earlier_weights
from ooc.methods.label_tree.finished import FinishedWork
from ooc.methods.label_tree.growth import Growth
from ooc.methods.label_tree.kept_forest import stage_forest
from ooc.methods.label_tree.listing import Pruning
from ooc.methods.label_tree.memory import TreeMemory
from ooc.methods.label_tree.node_columns import NodeColumns
from ooc.methods.label_tree.node_rows import NodeRows, StoredBlock
from ooc.methods.label_tree.sorted_rows import sort_blocks
from ooc.methods.label_tree.stopping import LOOSEST_GAP, node_gap, quick_sweeps
from ooc.methods.protocol import Solution, Stopping
from ooc.methods.state_changes import stage_cold_rows
from ooc.methods.state_columns import KeptColumns, KeptNames
from ooc.model.file import Part, no_names
from ooc.model.nodes import Forest, SavedForest
from ooc.model.nodes_writing import ForestWriter
from ooc.model.saved import SavedModel
from ooc.model.scaling import idf_parts
from ooc.penalties.base import Penalty
from ooc_ingest.base import clock
from ooc_ingest.base.errors import DataError
from ooc_ingest.base.system import release_freed_memory

_GROWING_SHARE = 0.85  # of --max-time. The rest is for writing the model.
_LOADING_SHARE = 0.2  # of the work, as progress shows it
_SORTED_BLOCKS = 12  # So many blocks' worth of rows are sorted at a time.


class ColdSolve:
    """Trains every node on all of its rows."""

    def __init__(
        self,
        job: TrainingJob,
        memory: TreeMemory,
        penalty: Penalty,
        stopping: Stopping,
        start: SavedModel | None,
        show: Callable[[float, FinishedWork], None],
        folder: Path,
    ) -> None:
        self._job, self._memory, self._show = job, memory, show
        self._penalty, self._stopping = penalty, stopping
        self._began = clock.now()
        self._from_taxonomy = job.options.tree_from != "clusters" and job.store.taxonomy is not None
        self._start = (
            start if start is not None and start.header.extra["from_taxonomy"] == self._from_taxonomy else None
        )
        self._finished = FinishedWork(Journal(folder / "journal"), (self._start is None, job.state is None))
        self._quick_sweeps: int | None = None
        self._prune = float(job.options.prune or 0.0)

    def run(self) -> Solution:
        job = self._job
        self._report(0.0)
        label_counts, trained_rows = self._count_rows()
        columns = Columns.of(job.store, job.problem, np.float32, fold=False)
        buffer, roots = SpillBuffer(job.scratch, self._memory.buffer), self._roots(label_counts)
        files: Sequence[StoredBlock] = []
        try:
            files = self._shuffled_rows(columns, trained_rows, roots[0], buffer)
            release_freed_memory()
            late_counts = np.zeros(len(columns.keys) if job.options.late_fraction else 0, np.uint32)
            top = NodeColumns((file.read() for file in files), len(columns.keys), self._memory.folds, late_counts)
            late_ranks = np.flatnonzero(late_counts[columns.numbers]) if len(late_counts) else np.empty(0, np.int64)
            late_counts = late_counts[columns.numbers[late_ranks]]
            settings = self._settings(columns, late_ranks, files)
            self._grow(settings, roots, NodeRows(files, top, settings.scaling), buffer)
            kept = self._stage_state(columns, files)
        finally:
            for file in files:
                file.delete()
            files = []
            buffer.clear()
        release_freed_memory()
        solution = self._solution(columns, kept)
        if settings.early_pruning is None:
            return solution
        return replace(solution, early=self._early_solution(solution, columns, late_ranks, late_counts))

    def _report(self, done: float) -> None:
        self._show(done, self._finished)

    def _count_rows(self) -> tuple[np.ndarray, int]:
        """Of the rows that have a weight: each label's count, and the count of all."""
        store = self._job.store
        counts, rows = np.zeros(len(store.labels), np.int64), 0
        for segment in store.segments:
            truth = self._job.problem.rows(segment)
            counts += trained_label_counts(truth, len(counts))
            rows += int(np.count_nonzero(truth.weights))
        if not counts.any():
            raise DataError(f"{store.path}: no row that is trained on has a label. Add rows, or hold out fewer.")
        return counts, rows

    def _shuffled_rows(
        self, columns: Columns, trained_rows: int, guide: shape.LabelGroup, buffer: SpillBuffer
    ) -> Sequence[StoredBlock]:
        """Rows are dealt into blocks at random, since ascent crawls on blocks of a file that is sorted by label.

        Within a block they are in the guide's order, if it has one, so that the nodes below can share the blocks.
        """
        job, store = self._job, self._job.store
        whole = RowCounts(store.rows, store.nonzeros, int(store.label_counts.sum()))
        blocks = int(1.02 * whole.size * trained_rows / store.rows / node_rows.BLOCK_SIZE) + 1
        dealt = deal_rows(
            store,
            job.problem,
            columns,
            blocks=blocks,
            seed=job.options.seed,
            tick=lambda done: self._report(_LOADING_SHARE * done),
            threads=job.threads,
            at_once=self._memory.loaders,
            late_fraction=job.options.late_fraction or 0.0,
        )
        if blocks == 1 or store.multilabel or not guide.depths.any():
            return fill_blocks(dealt, buffer)
        places = np.zeros(len(store.labels), np.int32)
        places[guide.labels] = np.arange(len(guide.labels))
        words = buffer.array(whole.size + whole.nonzeros, np.uint32)  # enough if every row is wide
        waiting = SpillBuffer(job.scratch, self._memory.sorting - buffer.held_bytes)
        return sort_blocks(dealt, places, words, waiting, _SORTED_BLOCKS * node_rows.BLOCK_SIZE)

    def _settings(self, columns: Columns, late_ranks: np.ndarray, files: Sequence[StoredBlock]) -> NodeSettings:
        job, stopping = self._job, self._stopping
        ranks = np.empty(len(columns.keys), np.uint32)
        ranks[columns.numbers] = np.arange(len(ranks), dtype=np.uint32)
        pruning = Pruning(ranks, np.empty(0, bool), columns.folded_scale, self._prune)
        early_pruning = None
        if len(late_ranks):
            early_pruning = pruning._replace(wanted=np.zeros(len(ranks), bool))
            early_pruning.wanted[columns.numbers[late_ranks]] = True
        self._quick_sweeps = quick_sweeps(self._penalty, stopping, files, RowScaling.of(columns))
        return NodeSettings(
            labels=len(job.store.labels),
            penalty=self._penalty,
            gap=node_gap(stopping),
            most_sweeps=self._quick_sweeps or stopping.max_iter,
            is_quick=self._quick_sweeps is not None,
            seed=job.options.seed,
            scaling=RowScaling.of(columns),
            pruning=pruning,
            early_pruning=early_pruning,
            keeps_duals=job.state is not None,
            most_weights=self._memory.most_weights,
        )

    def _earlier_numbers(self) -> np.ndarray:
        """The number that each of the earlier model's labels has now, or -1."""
        assert self._start is not None
        numbers = {label: number for number, label in enumerate(self._job.store.labels)}
        return np.array([numbers.get(label, -1) for label in self._start.header.labels])

    def _roots(self, counts: np.ndarray) -> list[shape.LabelGroup]:
        store, groups = self._job.store, []
        earlier = None if self._start is None else SavedForest(self._start).forest
        for tree in range(self._job.options.trees or 1):
            if self._from_taxonomy:
                group = shape.from_taxonomy(store.taxonomy, store.labels, counts, tree)
            else:
                group = shape.unguided(counts)
            if earlier is not None and tree < len(earlier.roots):
                group = shape.from_earlier(earlier, tree, self._earlier_numbers(), group, counts)
            groups.append(group)
        return groups

    def _grow(self, settings: NodeSettings, roots: list[shape.LabelGroup], rows: NodeRows, buffer: SpillBuffer) -> None:
        job, max_time = self._job, self._stopping.max_time

        def report() -> None:
            self._report(_LOADING_SHARE + (1 - _LOADING_SHARE) * growth.share_done)

        runner = TaskRunner(job.threads.count, self._memory.tasks, job.cluster, report)
        time = TimeShares(math.inf if max_time is None else self._began + _GROWING_SHARE * max_time)
        growth = Growth(settings, self._memory, buffer, self._finished, runner, job.threads, time)
        growth.run(roots, rows)
        self._report(1.0)

    def _stage_state(self, columns: Columns, files: Sequence[StoredBlock]) -> KeptColumns | None:
        """None if no state is wanted, or if a node has no duals that its weights are the sum of."""
        job, outcomes = self._job, self._finished.outcomes()
        if (
            job.state is None
            or not outcomes["has_duals"].all()
            or (self._start is not None and _is_rough(outcomes).any())
        ):
            return None
        kept, fields = stage_cold_rows(job.state, job.store, job.options, columns, (file.read() for file in files))
        self._state_fields = fields | {"from_taxonomy": self._from_taxonomy}
        for kind in (WEIGHTS, DUALS):
            stage_forest(job.state, kind, self._finished.forest(kind))
        return kept

    def _final_forest(self, keys: np.ndarray, outcomes: np.ndarray) -> Forest:
        forest = self._finished.forest(WEIGHTS)
        rough = _is_rough(outcomes)
        if self._start is None or not rough.any():
            return forest
        nodes, earlier = np.flatnonzero(rough).tolist(), SavedForest(self._start)
        return with_earlier_weights(forest, keys, nodes, earlier, self._earlier_numbers(), self._finished.journal)

    def _stop_reason(self, outcomes: np.ndarray) -> str:
        stopping, unconverged = self._stopping, np.count_nonzero(~outcomes["converged"])
        if not unconverged:
            return "converged" if self._quick_sweeps is None else "each node has had its sweeps"
        limit = "the limit on sweeps" if stopping.max_iter is None else f"--max-iter {stopping.max_iter}"
        if stopping.max_time is not None:
            limit = "its share of --max-time"
        reason = f"{unconverged:,} of {len(outcomes):,} nodes reached {limit}"
        untrained = np.count_nonzero(outcomes["sweeps"] == 0)
        if not untrained:
            return reason
        if self._start is not None:
            return f"{reason}, and {untrained:,} are as they were"
        return f"{reason}, and {untrained:,} have only their labels' frequencies"

    def _solution(self, columns: Columns, kept: KeptColumns | None) -> Solution:
        job, outcomes = self._job, self._finished.outcomes()
        forest = self._final_forest(columns.keys, outcomes)
        writer = ForestWriter(forest, columns.keys, self._prune, columns.folded_scale_by_rank())
        names = job.store.names
        if kept is not None:
            names = KeptNames(job.state, job.store, kept)
            job.state.finish(self._state_fields)
        objective = math.fsum(outcomes["objective"])
        return Solution(
            objective=objective,
            lower_bound=objective - math.fsum(outcomes["gap"]),
            converged=bool(outcomes["converged"].all()),
            stop_reason=self._stop_reason(outcomes),
            nonzeros=writer.extra["nonzeros"],
            features_kept=writer.extra["features"],
            working_columns=len(columns.keys),
            epochs=1,
            iterations=len(outcomes),
            evaluations=int(outcomes["sweeps"].sum()),
            bytes_read=job.store.stored_bytes,
            weights=lambda: iter(()),
            parts=lambda: itertools.chain(writer.parts(names), scaling_parts(job.store, job.problem)),
            extra=writer.extra | {"from_taxonomy": self._from_taxonomy},
            has_scaling=True,
            is_estimate=self._quick_sweeps is not None,
        )

    def _early_solution(
        self, final: Solution, columns: Columns, late_ranks: np.ndarray, late_counts: np.ndarray
    ) -> Solution:
        """The model from before the late rows came in, on their features. `late_counts` are by `late_ranks`."""
        store, problem = self._job.store, self._job.problem
        writer = ForestWriter(self._finished.forest(EARLY), columns.keys, self._prune, columns.folded_scale_by_rank())
        late_keys = columns.keys[late_ranks]

        def parts() -> Iterator[Part]:
            yield from writer.parts(no_names)
            if problem.scales_rows:  # A feature that the other rows would not have chosen is unknown, as in a new row.
                counts = np.concatenate([some.count for some in store.feature_counts()])[late_ranks]
                known = counts - late_counts >= store.choice.min_count
                idf = problem.idf(late_keys[known], counts[known], store.rows)
                yield from idf_parts(store.recipe, [(late_keys[known], idf)])

        return replace(final, parts=parts, extra=writer.extra | {"from_taxonomy": self._from_taxonomy})


def _is_rough(outcomes: np.ndarray) -> np.ndarray:
    """Whether a limit left each node far from its optimum."""
    return ~outcomes["converged"] & (outcomes["gap"] >= LOOSEST_GAP * outcomes["objective"])
