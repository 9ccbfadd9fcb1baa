"""A forest in a journal of the solver's state: the weights, or the duals, whose columns are the rows' numbers."""

from __future__ import annotations

import numpy as np

from ooc.execution.journal import Journal
from ooc.methods.state import SolverState
from ooc.model.nodes import Forest, NodeBytes, node_table

_PART_BYTES = 1 << 22


def read_forest(state: SolverState, name: str) -> Forest:
    return _forest_in(state.open(name, "shape"))  # which is its last entry


def _forest_in(journal: Journal) -> Forest:
    shape = journal.get("shape")
    assert shape is not None

    def read(part: int, offset: int, size: int) -> np.ndarray:
        return journal.read(f"part-{part}", "data", offset, offset + size)

    return Forest(shape["roots"], shape["nodes"], shape["children"], shape["biases"], read, str(journal.path))


class StagedForest:
    """Takes a forest's nodes in preorder."""

    def __init__(self, state: SolverState, name: str) -> None:
        self._journal = state.stage(name)
        self._tables: list[np.ndarray] = []
        self._waiting: list[NodeBytes] = []
        self._waiting_bytes = 0

    def add(self, node: NodeBytes) -> None:
        self._waiting.append(node)
        self._waiting_bytes += len(node.data)
        if self._waiting_bytes >= _PART_BYTES:
            self._write_part()

    def _write_part(self) -> None:
        table = node_table(self._waiting, [0] * len(self._waiting))
        table["part"] = len(self._tables)
        data = np.concatenate([np.empty(0, np.uint8), *(node.data for node in self._waiting)])
        self._journal.put(f"part-{len(self._tables)}", {"data": data})
        self._tables.append(table)
        self._waiting, self._waiting_bytes = [], 0

    def finish(self, roots: np.ndarray, child_counts: np.ndarray, children: np.ndarray, biases: np.ndarray) -> Forest:
        self._write_part()
        nodes = np.concatenate(self._tables)
        nodes["children"] = child_counts
        self._journal.put("shape", {"roots": roots, "nodes": nodes, "children": children, "biases": biases})
        return _forest_in(self._journal)


def stage_forest(state: SolverState, name: str, forest: Forest) -> None:
    staged = StagedForest(state, name)
    for offset, size, part, _, columns, weights, _ in forest.nodes.tolist():
        staged.add(NodeBytes(forest.read(part, offset, size), columns, weights))
    staged.finish(forest.roots, forest.nodes["children"], forest.children, forest.biases)
