"""Growing a subtree from its rows: the task that threads and dask's workers are given."""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ooc.data.packed_rows import PackedRows
from ooc.data.spill import SpillBuffer
from ooc.methods.label_tree.classifiers import FittedNode, NodeSettings, NodeSolver
from ooc.methods.label_tree.node_columns import NodeColumns
from ooc.methods.label_tree.node_rows import Block, NodeRows, Router
from ooc.methods.label_tree.shape import LabelGroup, divide
from ooc.model.nodes import encode_node, node_table
from ooc.prediction.beam_kernels import OFFSET, STEEPNESS
from ooc_ingest.base import clock

ELSEWHERE = np.iinfo(np.int32).max  # a child that is the top of another task's nodes
NodePath = tuple[int, ...]  # a tree's number, and then the child taken at each level
CLUSTERING_SHARE = 0.3  # of a node's time under --max-time
OUTCOME = np.dtype([("objective", "<f8"), ("gap", "<f8"), ("sweeps", "<i8"), ("converged", "?"), ("has_duals", "?")])


@dataclass
class Subtree:
    """Nodes in preorder, numbered from 0."""

    children: list[np.ndarray] = field(default_factory=list)
    fits: list[FittedNode] = field(default_factory=list)

    def arrays(self) -> dict[str, np.ndarray]:
        """The nodes' children and outcomes, and the arrays of a forest for each kind of thing that they list.

        The fits give up their bytes as they are copied.
        """
        outcomes = np.array(
            [(fit.objective, fit.gap, fit.sweeps, fit.converged, fit.has_duals) for fit in self.fits], OUTCOME
        )
        arrays = {"outcomes": outcomes, "children": np.concatenate(self.children)}
        for kind in list(self.fits[0].listed):
            listed = [fit.listed.pop(kind) for fit in self.fits]
            arrays[f"{kind} nodes"] = node_table(listed, [len(own) for own in self.children])
            arrays[f"{kind} biases"] = np.concatenate([fit.biases[kind] for fit in self.fits])
            arrays[kind] = data = np.empty(sum(len(node.data) for node in listed), np.uint8)
            for offset, size in arrays[f"{kind} nodes"][["offset", "size"]][::-1].tolist():
                data[offset : offset + size] = listed.pop().data
        return arrays


def child_groups(group: LabelGroup, places: np.ndarray) -> tuple[np.ndarray, dict[int, LabelGroup]]:
    """A node's children, as ~label or ELSEWHERE, and the labels under each of the latter."""
    sizes = np.bincount(places)
    children = np.empty(len(sizes), np.int32)
    children[places] = ~group.labels
    children[sizes > 1] = ELSEWHERE
    inner = np.flatnonzero(sizes > 1).tolist()
    return children, {child: group.child(np.flatnonzero(places == child)) for child in inner}


def work_under(group: LabelGroup) -> float:
    """The rows that a node and those under it visit, roughly."""
    return float(group.counts.sum()) * group.levels


class _Waiting(NamedTuple):
    path: NodePath
    group: LabelGroup
    router: Router | None  # has its parent's rows. Its own are taken only at its turn, as they may be many times those.
    siblings: np.ndarray  # its parent's children, among which its number goes


class Grower:
    """Does one task's nodes. `tick` is called often. After `end`, by `clock.now`, nothing is trained."""

    def __init__(
        self, settings: NodeSettings, end: float, tick: Callable[[], None], buffer: SpillBuffer | None = None
    ) -> None:
        self._settings, self._end, self._tick, self._buffer = settings, end, tick, buffer
        self._child_of = np.zeros(settings.labels, np.int32)

    def _before(self, deadline: float) -> bool:
        self._tick()
        return deadline == math.inf or clock.now() < deadline

    def _seed(self, path: NodePath) -> list[int]:
        return [self._settings.seed, len(path), *path]

    def node_rows(self, blocks: list[Block]) -> NodeRows | None:
        """None if there are none, or if there is no time left."""
        if not blocks or not self._before(self._end):
            return None
        settings = self._settings
        columns = NodeColumns((block.read() for block in blocks), settings.features, folds=not settings.penalty.l1)
        return NodeRows(blocks, columns, settings.scaling)

    def divide(self, path: NodePath, group: LabelGroup, rows: NodeRows | None, deadline: float) -> np.ndarray:
        scratch = None if self._buffer is None else self._buffer.folder
        return divide(group, rows, self._child_of, self._seed(path), lambda: self._before(deadline), scratch)

    def router(self, rows: PackedRows, group: LabelGroup, places: np.ndarray) -> Router:
        self._child_of[group.labels] = places
        return Router(rows, self._child_of, int(places.max()) + 1)

    def fit(
        self, path: NodePath, group: LabelGroup, rows: NodeRows | None, places: np.ndarray, deadline: float
    ) -> FittedNode:
        """Fit a node whose labels go to the children `places`."""
        if rows is None or not self._before(self._end):
            return _by_frequency(np.bincount(places, group.counts), self._settings.kinds)
        self._child_of[group.labels] = places
        solver = NodeSolver(self._settings, rows, self._child_of, int(places.max()) + 1, self._buffer, self._tick)
        return solver.fit(zlib.crc32(repr(self._seed(path)).encode()), deadline)

    def grow(self, path: NodePath, group: LabelGroup, packed: PackedRows | None, deadline: float) -> Subtree:
        """A node and all that is under it, depth first and with no recursion, since a taxonomy may be deep."""
        subtree, work = Subtree(), work_under(group)
        waiting = [_Waiting(path, group, None, np.zeros(path[-1] + 1, np.int32))]
        while waiting:
            path, group, router, siblings = waiting.pop()
            siblings[path[-1]] = len(subtree.children)
            began, own_work = clock.now(), work_under(group) / group.levels
            seconds = (deadline - began) * own_work / max(work, own_work)
            if subtree.children:
                packed = router.rows_of(path[-1]) if router is not None and began < self._end else None
            rows = self.node_rows([] if packed is None else [packed])
            places = self.divide(path, group, rows, began + CLUSTERING_SHARE * seconds)
            children, groups = child_groups(group, places)
            subtree.children.append(children)
            subtree.fits.append(self.fit(path, group, rows, places, began + seconds))
            del rows
            work += sum(map(work_under, groups.values())) - work_under(group)
            router = self.router(packed, group, places) if groups and packed is not None else None
            waiting += [_Waiting((*path, child), groups[child], router, children) for child in reversed(groups)]
        return subtree


def _by_frequency(counts: np.ndarray, kinds: list[str]) -> FittedNode:
    """Classifiers with only a bias, which gives each child its share of the node's rows."""
    biases = ((np.log(counts / (counts.sum() - counts + 1)) - OFFSET) / STEEPNESS).astype(np.float32)
    return FittedNode(dict.fromkeys(kinds, encode_node(np.empty(0, np.uint64))), dict.fromkeys(kinds, biases))


@dataclass(frozen=True)
class SubtreeTask:
    settings: NodeSettings
    path: NodePath
    group: LabelGroup
    rows: PackedRows | None
    seconds: float = math.inf  # its share of --max-time
    seconds_left: float = math.inf  # all that is left of it

    def __call__(self, tick: Callable[[], None]) -> dict[str, np.ndarray]:
        now = clock.now()
        grower = Grower(self.settings, now + self.seconds_left, tick)
        return grower.grow(self.path, self.group, self.rows, now + self.seconds).arrays()
