"""An update of kept label trees: the changed rows, and some others in turn, go down each tree and revise its nodes."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ooc.data.packed_rows import RowScaling
from ooc.data.shuffled import RowFile, append_rows
from ooc.data.spill import SpillBuffer
from ooc.methods.job import TrainingJob
from ooc.methods.label_tree import node_rows, revising
from ooc.methods.label_tree.classifiers import DUALS, WEIGHTS
from ooc.methods.label_tree.kept_forest import StagedForest, read_forest
from ooc.methods.label_tree.listing import Entries, Pruning
from ooc.methods.label_tree.node_columns import NodeColumns
from ooc.methods.label_tree.node_rows import NodeRows, Router
from ooc.methods.label_tree.placing import count_votes, nearest_relatives, place_labels
from ooc.methods.label_tree.revising import Kept, NodeReviser, RevisedNode, Revision, add_kept, without_children
from ooc.methods.protocol import Solution
from ooc.methods.state_changes import Changes
from ooc.methods.state_columns import KeptNames
from ooc.model.nodes import Forest, NodeBytes, values_of
from ooc.model.nodes_writing import ForestWriter
from ooc.penalties.base import Penalty
from ooc.prediction.beam_kernels import UNKNOWN
from ooc.simd import LANES
from ooc_ingest.base.ranges import offsets_of
from ooc_ingest.base.sizes import MB
from ooc_ingest.base.system import release_freed_memory

_SMALL_NODE = 1 << 18  # columns and weights
_BYTES_A_BLOCK_WORD = 32  # for a block, packed, unpacked and damped, and the entries that wait in memory
_MOST_BUFFER = 256 * MB
_READING_SHARE = 0.3  # of the work, as progress shows it


class NoRoomError(Exception):
    """An update holds a node's kept weights beside its table, so it may not fit where a cold run does."""


class TreeUpdate:
    """`report` is given the share of the work that is done."""

    def __init__(self, job: TrainingJob, penalty: Penalty, report: Callable[[float], None]) -> None:
        self._job, self._penalty, self._report = job, penalty, report
        self._buffer = SpillBuffer(job.scratch, min(job.budget.free() // 16, _MOST_BUFFER))
        self._changes = Changes(job.state, job.store, job.problem, self._buffer, node_rows.BLOCK_SIZE)
        self._old, self._old_duals = read_forest(job.state, WEIGHTS), read_forest(job.state, DUALS)
        self._prune = float(job.options.prune or 0.0)
        self._child_of = np.zeros(len(self._changes.store_labels), np.int32)
        self._dual_sum = self._gap = 0.0
        self._sweeps = 0

    def run(self) -> Solution:
        changes, state = self._changes, self._job.state
        changes.add_new_rows(lambda: self._report(0.0))
        shape, beside_new = self._shape_with_new_labels()
        blocks = changes.rows_to_visit(beside_new, lambda: self._report(_READING_SHARE / 2))
        try:
            forest = self._revise(shape, blocks)
        finally:
            for block in blocks:
                block.delete()
        release_freed_memory()
        solution = self._solution(forest)
        state.finish(changes.fields)
        state.updated = True
        return solution

    def _place_new_labels(self) -> dict[int, list[int]]:
        """The labels that join each node."""
        old, changes, store = self._old, self._changes, self._job.store
        columns, is_live = changes.kept.columns, changes.store_labels >= 0
        is_new = is_live.copy()
        is_new[~old.children[old.children < 0]] = False
        labels = np.flatnonzero(is_new).tolist()
        if not labels:
            return {}
        ranks = np.full(columns.shared, UNKNOWN, np.uint32)
        ranks[changes.old_numbers] = np.arange(len(changes.old_numbers))
        scaling = RowScaling.of(columns if columns.tfidf else replace(columns, scale=columns.scale[:0]))
        votes = count_votes(old, is_new, (block.read() for block in changes.new_blocks), scaling, ranks)
        relatives = {}
        if changes.fields["from_taxonomy"]:
            relatives = nearest_relatives(store.taxonomy, changes.label_names, labels)
        return place_labels(old, labels, votes, relatives, is_live)

    def _shape_with_new_labels(self) -> tuple[Forest, np.ndarray]:
        """The kept forest with new labels as the last children of their nodes, and which labels are their siblings."""
        old, joining = self._old, self._place_new_labels()
        nodes, beside_new = old.nodes.copy(), np.zeros(len(self._changes.store_labels), bool)
        places, labels = [], []
        for node, own in sorted(joining.items()):
            nodes["children"][node] += len(own)
            places += [old.child_indptr[node + 1]] * len(own)
            labels += [~label for label in own]
            children = old.children_of(node)
            beside_new[~children[children < 0]] = True
        children, biases = np.insert(old.children, places, labels), np.insert(old.biases, places, 0)
        return replace(old, nodes=nodes, children=children, biases=biases), beside_new

    def _revise(self, shape: Forest, blocks: list[RowFile]) -> Forest:
        """Stage the next state's weights and duals, and return the weights."""
        state, columns = self._job.state, self._changes.kept.columns
        ranks = np.full(columns.shared, UNKNOWN, np.uint32)
        ranks[columns.numbers] = np.arange(len(columns.numbers))
        pruning = Pruning(ranks, ranks != UNKNOWN, columns.folded_scale, self._prune)
        in_turn = np.append(self._changes.in_turn, np.zeros(state.new_rows, bool))
        self._revision = Revision(
            penalty=self._penalty,
            pruning=pruning,
            numbers=columns.numbers,
            in_turn=in_turn,
            revisited=self._changes.revisited,
            sweeps=revising.SWEEPS if self._changes.revisited < 1 else revising.SWEEPS_OF_EVERY_ROW,
            seed=self._job.options.seed + len(in_turn),
            scratch=self._job.scratch,
        )
        self._scaling, self._new_ranks = RowScaling.of(columns), ranks[self._changes.old_numbers]
        stays = _staying_children(shape, self._changes.store_labels >= 0)
        child_counts = np.add.reduceat(stays, shape.child_indptr[:-1], dtype=np.int64)
        weights, duals = StagedForest(state, WEIGHTS), StagedForest(state, DUALS)
        biases, gone_labels = [], np.flatnonzero(self._changes.store_labels < 0)
        waiting = dict.fromkeys(shape.roots.tolist(), blocks)
        sizes = offsets_of(self._old_duals.nodes["weights"] + 1)
        for node in np.flatnonzero(child_counts).tolist():
            own_blocks = waiting.pop(node, [])
            own = slice(shape.child_indptr[node], shape.child_indptr[node + 1])
            children, own_biases = shape.children[own][stays[own]], shape.biases[own][stays[own]]
            if own_blocks:
                self._child_of[gone_labels] = 0  # Any child will do for the rows of one that is under none.
                for place, child in enumerate(children.tolist()):
                    self._child_of[shape.labels_under(child)] = place
                waiting |= self._route(children, own_blocks)
            revised = self._revise_node(node, own_biases, stays[own], own_blocks)
            weights.add(revised.weights)
            duals.add(revised.duals)
            biases.append(own_biases)
            self._gap, self._sweeps = self._gap + revised.gap, self._sweeps + revised.sweeps
            packed_duals = revised.duals.data[: 4 * revised.duals.weights].view(np.uint32)
            self._dual_sum += float(np.abs(values_of(packed_duals)).sum(dtype=np.float64))
            del revised, packed_duals
            for block in own_blocks if own_blocks is not blocks else ():
                block.delete()
            self._report(_READING_SHARE + (1 - _READING_SHARE) * sizes[node + 1] / sizes[-1])
        new_numbers = (np.cumsum(child_counts > 0) - 1).astype(np.int32)
        children = shape.children[stays]
        children[children >= 0] = new_numbers[children[children >= 0]]
        tables = new_numbers[shape.roots], child_counts[child_counts > 0], children, np.concatenate(biases)
        duals.finish(*tables)
        return weights.finish(*tables)

    def _route(self, children: np.ndarray, blocks: list[RowFile]) -> dict[int, list[RowFile]]:
        routed: dict[int, list[RowFile]] = {place: [] for place in np.flatnonzero(children >= 0).tolist()}
        for block in blocks if routed else ():
            router = Router(block.read(), self._child_of, len(children))
            for place, files in routed.items():
                append_rows(files, router.rows_of(place), self._buffer, node_rows.BLOCK_SIZE)
        return {int(children[place]): files for place, files in routed.items()}

    def _revise_node(self, node: int, biases: np.ndarray, stays: np.ndarray, blocks: list[RowFile]) -> RevisedNode:
        """`stays` marks the children that have a label left, and `biases` are theirs."""
        columns, packed = self._old.weights(node)
        weights = without_children(Kept(self._new_ranks[columns], packed), stays)
        duals = without_children(Kept(*self._old_duals.weights(node)), stays)
        del columns, packed
        if not blocks:
            return RevisedNode(_encoded(weights), NodeBytes.of(*duals), gap=0.0, sweeps=0)
        own_columns = NodeColumns((block.read() for block in blocks), self._scaling.shared, folds=False)
        lanes = self._lanes_that_fit(own_columns.count, len(weights.weights))
        rows = NodeRows(blocks, own_columns, self._scaling)
        reviser = NodeReviser(self._revision, rows, self._child_of, weights, duals)
        del weights, duals  # so that they have gone when the new ones are encoded
        return reviser.revise(biases, int(stays[: self._old.nodes["children"][node]].sum()), lanes)

    def _lanes_that_fit(self, columns: int, weights: int) -> int:
        """There must be room for a table and a block of rows, and later for encoding the node."""
        if columns + weights <= _SMALL_NODE:
            return LANES
        working = _BYTES_A_BLOCK_WORD * node_rows.BLOCK_SIZE
        room = self._job.budget.free() - working
        for lanes in (LANES, LANES // 2, LANES // 4):
            if max(4 * (lanes + 4) * columns, 8 * weights) <= room:
                return lanes
        raise NoRoomError

    def _solution(self, forest: Forest) -> Solution:
        """At the optimum the objective is half the sum of the duals. The rows in turn estimate the others' gap."""
        job, changes, columns = self._job, self._changes, self._changes.kept.columns
        children = forest.children.copy()
        children[children < 0] = ~changes.store_labels[~children[children < 0]]
        writer = ForestWriter(
            replace(forest, children=children), columns.keys, self._prune, columns.folded_scale_by_rank()
        )
        names = KeptNames(job.state, job.store, changes.kept)
        return Solution(
            objective=self._dual_sum / 2 + self._gap * (1 / changes.revisited - 1),
            lower_bound=self._dual_sum / 2,
            converged=True,
            stop_reason="updated",
            nonzeros=writer.extra["nonzeros"],
            features_kept=writer.extra["features"],
            working_columns=len(columns.keys),
            epochs=1,
            iterations=len(forest.nodes),
            evaluations=self._sweeps,
            bytes_read=changes.bytes_read,
            weights=lambda: iter(()),
            parts=lambda: itertools.chain(writer.parts(names), changes.kept.idf_parts(job.store, job.problem)),
            extra=writer.extra | {"from_taxonomy": changes.fields["from_taxonomy"]},
            has_scaling=True,
            is_estimate=True,
        )


def _staying_children(forest: Forest, is_live: np.ndarray) -> np.ndarray:
    """For each of the forest's children, whether it is a live label or has one under it."""
    stays, has_label = np.zeros(len(forest.children), bool), np.zeros(len(forest.nodes), bool)
    for node in reversed(range(len(forest.nodes))):
        children = forest.children_of(node)
        own = np.where(children < 0, is_live[np.maximum(~children, 0)], has_label[np.maximum(children, 0)])
        stays[forest.child_indptr[node] : forest.child_indptr[node + 1]] = own
        has_label[node] = own.any()
    return stays


def _encoded(kept: Kept) -> NodeBytes:
    entries = Entries(math.inf)
    add_kept(entries, kept, np.ones(len(kept.columns), bool))
    return entries.encoded()
