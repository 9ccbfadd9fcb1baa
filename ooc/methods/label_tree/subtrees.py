"""Growing a subtree from its rows: the task that threads and dask's workers are given."""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from ooc.data.spill import SpillBuffer
from ooc.methods.label_tree.classifiers import FittedNode, NodeBytes, NodeSettings, NodeSolver
from ooc.methods.label_tree.node_rows import NodeRows
from ooc.methods.label_tree.routing import RoutedRows
from ooc.methods.label_tree.shape import LabelGroup, divide
from ooc.model.nodes import NODE
from ooc.prediction.beam_kernels import OFFSET, STEEPNESS
from ooc_ingest.base import clock

ELSEWHERE = np.iinfo(np.int32).max  # a child that is the top of another task's nodes
NodePath = tuple[int, ...]  # a tree's number, and then the child taken at each level
TOTALS = ("objective", "gap", "sweeps", "unconverged", "untrained", "cut")
CLUSTERING_SHARE = 0.3  # of a node's time under --max-time


@dataclass
class Subtree:
    """Nodes in preorder, numbered from 0."""

    children: list[np.ndarray] = field(default_factory=list)
    fits: list[FittedNode] = field(default_factory=list)
    untrained: int = 0  # nodes for which there was no time
    cut: int = 0  # nodes that left features out

    def arrays(self) -> dict[str, np.ndarray]:
        """The nodes as the arrays of two forests, the final one and the early one, and the sums named by TOTALS."""
        sums = np.sum([(fit.objective, fit.gap, fit.sweeps, not fit.converged) for fit in self.fits], axis=0)
        arrays = {"totals": np.append(sums, [self.untrained, self.cut]), "children": np.concatenate(self.children)}
        for name in ("final", "early"):
            weights: list[NodeBytes] = [getattr(fit, name) for fit in self.fits]
            rows = [(0, len(w.data), 0, zlib.crc32(w.data.data), w.columns, w.weights, len(w.biases)) for w in weights]
            nodes = np.array(rows, NODE)
            nodes["offset"] = np.cumsum(nodes["size"]) - nodes["size"]
            arrays[f"{name} nodes"] = nodes
            arrays[f"{name} biases"] = np.concatenate([own.biases for own in weights])
            arrays[f"{name} weights"] = np.concatenate([own.data for own in weights])
        return arrays


def child_groups(group: LabelGroup, places: np.ndarray) -> tuple[np.ndarray, dict[int, LabelGroup]]:
    """A node's children, as ~label or ELSEWHERE, and the labels under each of the latter."""
    sizes = np.bincount(places)
    children = np.empty(len(sizes), np.int32)
    children[places] = ~group.labels
    children[sizes > 1] = ELSEWHERE
    return children, {
        child: group.child(np.flatnonzero(places == child)) for child in np.flatnonzero(sizes > 1).tolist()
    }


class Grower:
    """One task's work space. `tick` is called often. After `end`, by `clock.now`, nothing is trained."""

    def __init__(
        self, settings: NodeSettings, end: float, tick: Callable[[], None], buffer: SpillBuffer | None = None
    ) -> None:
        self._settings, self._end, self._tick, self._buffer = settings, end, tick, buffer
        self._solver = NodeSolver(settings, None if buffer is None else buffer.folder, tick)
        self._marks, self.child_of = np.zeros(settings.features, np.int32), np.zeros(settings.labels, np.int32)

    def _before(self, deadline: float) -> bool:
        self._tick()
        return clock.now() < deadline

    def _seed(self, path: NodePath) -> list[int]:
        return [self._settings.seed, len(path), *path]

    def node_rows(self, blocks: Callable[[], Iterable[RoutedRows]]) -> NodeRows | None:
        """None if there is no time left."""
        if not self._before(self._end):
            return None
        settings = self._settings
        return NodeRows(blocks, self._marks, settings.most_columns, not settings.penalty.l1, self._buffer)

    def divide(self, path: NodePath, group: LabelGroup, rows: NodeRows | None, deadline: float) -> np.ndarray:
        return divide(group, rows, self.child_of, self._seed(path), lambda: self._before(deadline))

    def add_node(
        self,
        subtree: Subtree,
        path: NodePath,
        group: LabelGroup,
        rows: NodeRows | None,
        places: np.ndarray,
        deadline: float,
    ) -> dict[int, LabelGroup]:
        """Fit a node whose labels go to the children `places`, and return the children that are nodes too."""
        children, groups = child_groups(group, places)
        subtree.children.append(children)
        if rows is None or not self._before(self._end):
            subtree.fits.append(_by_frequency(np.bincount(places, group.counts)))
            subtree.untrained += 1
            return groups
        self.child_of[group.labels] = places
        seed = zlib.crc32(repr(self._seed(path)).encode())
        subtree.fits.append(self._solver.fit(rows, self.child_of, len(children), seed, deadline))
        subtree.cut += rows.is_cut
        return groups

    def grow(
        self, subtree: Subtree, path: NodePath, group: LabelGroup, block: RoutedRows | None, deadline: float
    ) -> None:
        """Add a node and all that is under it, depth first and with no recursion, since a taxonomy may be deep."""
        pending: list[tuple[NodePath, LabelGroup, Iterator[RoutedRows], np.ndarray]] = []
        pending.append((path, group, iter(() if block is None else (block,)), np.zeros(path[-1] + 1, np.int32)))
        work = work_under(group)
        while pending:
            path, group, source, siblings = pending.pop()
            siblings[path[-1]] = len(subtree.children)
            began, own = clock.now(), work_under(group) / group.levels
            seconds = (deadline - began) * own / max(work, own)
            block = next(source, None) if began < self._end else None
            rows = None if block is None else self.node_rows([block].copy)
            del block, source
            places = self.divide(path, group, rows, began + CLUSTERING_SHARE * seconds)
            groups = self.add_node(subtree, path, group, rows, places, began + seconds)
            work += sum(map(work_under, groups.values())) - work_under(group)
            source = self._routed(rows, group.labels, places, list(groups))
            pending += [((*path, child), groups[child], source, subtree.children[-1]) for child in reversed(groups)]

    def _routed(
        self, rows: NodeRows | None, labels: np.ndarray, places: np.ndarray, children: list[int]
    ) -> Iterator[RoutedRows]:
        """Each child's rows, when its turn comes: with many labels a row, all of them are many times the node's."""
        if rows is not None:
            routes = rows.route(self.child_of, int(places.max()) + 1, children)
            for _ in children:
                self.child_of[labels] = places  # which the last child's nodes have written over
                yield next(routes)[1]


def work_under(group: LabelGroup) -> float:
    return float(group.counts.sum()) * group.levels


def _by_frequency(counts: np.ndarray) -> FittedNode:
    """Classifiers with only a bias, which gives each child its share of the node's rows."""
    biases = ((np.log(counts / (counts.sum() - counts + 1)) - OFFSET) / STEEPNESS).astype(np.float32)
    weights = NodeBytes(np.empty(0, np.uint8), 0, 0, biases)
    return FittedNode(weights, weights, 0.0, 0.0, 0, False)


@dataclass(frozen=True)
class SubtreeTask:
    settings: NodeSettings
    path: NodePath
    group: LabelGroup
    rows: RoutedRows | None
    seconds: float = math.inf  # its share of --max-time
    seconds_left: float = math.inf  # all that is left of it

    def run(self, tick: Callable[[], None] = lambda: None) -> dict[str, np.ndarray]:
        subtree, now = Subtree(), clock.now()
        grower = Grower(self.settings, now + self.seconds_left, tick)
        grower.grow(subtree, self.path, self.group, self.rows, now + self.seconds)
        return subtree.arrays()
