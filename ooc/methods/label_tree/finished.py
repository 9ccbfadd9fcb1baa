"""Finished nodes and subtrees, in a journal that outlives a kill. The forests are put together from it."""

from __future__ import annotations

import hashlib

import numpy as np

from ooc.execution.journal import Journal
from ooc.methods.label_tree.classifiers import WEIGHTS
from ooc.methods.label_tree.subtrees import ELSEWHERE, NodePath
from ooc.model.nodes import Forest


class FinishedWork:
    """Only what was made with the same `variant` is found again. The counts are of all that has been added."""

    def __init__(self, journal: Journal, variant: object) -> None:
        self.journal = journal
        self.nodes = self.weights = 0
        self.objective = self.gap = 0.0
        self._variant = variant
        self._names: dict[NodePath, str] = {}

    def name(self, kind: str, path: NodePath, *inputs: np.ndarray) -> str:
        """A name for what is made from the inputs, so that work on a tree of another shape is never taken for it."""
        digest = hashlib.sha256(repr((path, self._variant)).encode())
        for array in inputs:
            digest.update(np.ascontiguousarray(array).data)
        return f"{kind}-{digest.hexdigest()[:24]}"

    def add(self, path: NodePath, name: str) -> None:
        """Count in the nodes that the journal has under `name`."""
        self._names[path] = name
        outcomes, nodes = self.journal.read(name, "outcomes"), self.journal.read(name, f"{WEIGHTS} nodes")
        self.nodes += len(nodes)
        self.weights += int(nodes["weights"].sum() + nodes["children"].sum())
        self.objective += float(outcomes["objective"].sum())
        self.gap += float(outcomes["gap"].sum())

    def outcomes(self) -> np.ndarray:
        """OUTCOME [nodes]."""
        return np.concatenate(self._arrays("outcomes"))

    def forest(self, kind: str) -> Forest:
        """What all the subtrees list of one kind, with a part for each."""
        paths, tables = sorted(self._names), self._arrays(f"{kind} nodes")
        sizes = [len(table) for table in tables]
        first_node = dict(zip(paths, (np.cumsum(sizes) - sizes).tolist(), strict=True))
        children = self._arrays("children")
        for path, own in zip(paths, children, strict=True):
            elsewhere = np.flatnonzero(own == ELSEWHERE)  # only in a subtree of one node
            own[(own >= 0) & (own != ELSEWHERE)] += first_node[path]
            own[elsewhere] = [first_node[(*path, child)] for child in elsewhere.tolist()]
        nodes = np.concatenate(tables)
        nodes["part"] = np.repeat(np.arange(len(paths)), sizes)
        return Forest(
            roots=np.array([first_node[path] for path in paths if len(path) == 1], np.int32),
            nodes=nodes,
            children=np.concatenate(children),
            biases=np.concatenate(self._arrays(f"{kind} biases")),
            read=lambda part, offset, size: self.journal.read(self._names[paths[part]], kind, offset, offset + size),
            name=str(self.journal.path),
        )

    def _arrays(self, array: str) -> list[np.ndarray]:
        """One of each subtree, in preorder."""
        with self.journal.reading() as read:
            return [read(self._names[path], array) for path in sorted(self._names)]
