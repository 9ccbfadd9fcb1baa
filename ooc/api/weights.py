"""A model's weights as scipy matrices."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ooc.model.file import join_blocks
from ooc.model.nodes import SavedForest
from ooc.model.saved import SavedModel, shown_name
from ooc_ingest.base.batch import Batch, Strings
from ooc_ingest.base.keys import EDGE, TRANSITION

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True, eq=False)
class Weights:
    """For unscaled values, except under tf-idf. Only features that have a non-zero weight are listed."""

    matrix: csr_array
    """[feature, label]"""
    features: list[str]
    """A feature that only one training row had has no name, and is listed by its key."""
    labels: list[str]
    """The columns: labels, the nodes of a tree or label tree, or the second label where one vector serves two."""
    own: np.ndarray
    """For each column, whether it is the own leaf of a label on an inner node."""
    transitions: csr_array | None
    """A chain's [previous label, label]."""
    pair_matrix: csr_array | None
    """A chain's [observation, previous label * len(labels) + label]."""
    pair_features: list[str]


def read_weights(model: SavedModel) -> Weights:
    from scipy.sparse import csr_array

    if model.header.is_label_tree:
        return _classifier_weights(SavedForest(model))
    header, blocks, names = model.header, [], []
    for block, strings in model.named_blocks():
        blocks.append(block)
        names += _shown_names(strings, block.keys)
    whole = join_blocks(blocks)
    first_pair, first_transition = np.searchsorted(whole.keys, np.array([EDGE, TRANSITION], np.uint64)).tolist()

    def rows(start: int, stop: int, width: int) -> csr_array:
        indptr = whole.indptr[start : stop + 1]
        span = slice(indptr[0], indptr[-1])
        return csr_array((whole.values[span], whole.outputs[span], indptr - indptr[0]), shape=(stop - start, width))

    width, transitions, pairs = header.outputs, None, None
    if header.kind == "chain":
        pairs = rows(first_pair, first_transition, width**2)
        listed = rows(first_transition, len(whole.keys), width).tocoo()
        previous = (whole.keys[first_transition:] - np.uint64(TRANSITION)).astype(np.int64)
        transitions = csr_array((listed.data, (previous[listed.row], listed.col)), shape=(width, width))
    return Weights(
        matrix=rows(0, first_pair, width),
        features=names[:first_pair],
        labels=list(header.output_names),
        own=np.zeros(width, bool) if header.tree is None else header.tree.own.copy(),
        transitions=transitions,
        pair_matrix=pairs,
        pair_features=names[first_pair:first_transition],
    )


def _shown_names(names: Strings, keys: np.ndarray) -> list[str]:
    return [shown_name(names[index], key) for index, key in enumerate(keys.tolist())]


def transformed_rows(model: SavedModel, batches: Iterable[Batch]) -> csr_array:
    """The rows as the model scores them, with a column for each of the `features` of its Weights."""
    from scipy.sparse import csr_array, hstack, vstack

    keys = _weighted_keys(model)
    parts = [csr_array((0, len(keys)))]
    for batch in map(model.prepare, batches):
        known = np.flatnonzero(np.isin(batch.keys, keys))
        places = np.ones(len(known)), (known, keys.searchsorted(batch.keys[known]))
        values = np.ones(len(batch.columns)) if batch.values is None else batch.values
        rows = csr_array((values, batch.columns, batch.indptr), shape=(batch.rows, len(batch.keys)))
        parts.append(rows @ csr_array(places, shape=(len(batch.keys), len(keys))))
    whole = vstack(parts, format="csr")
    if model.header.is_label_tree:  # whose biases are the last row of its weights
        whole = hstack([whole, csr_array(np.ones((whole.shape[0], 1)))], format="csr")
    return whole.sorted_indices()


def _weighted_keys(model: SavedModel) -> np.ndarray:
    """Those of the `features` of the model's Weights, but for a label tree's bias."""
    if not model.header.is_label_tree:
        keys = np.concatenate([np.empty(0, np.uint64), *(block.keys for block in model.blocks())])
        return keys[keys < np.uint64(EDGE)]
    saved = SavedForest(model)
    used = np.zeros(len(saved.keys), bool)
    for node in range(len(saved.forest.nodes)):
        used[saved.forest.weights(node)[0]] = True
    return saved.keys[used]


def _classifier_weights(saved: SavedForest) -> Weights:
    """A column for each child of each node of the label trees. The last row has their biases."""
    from scipy.sparse import csr_array

    forest = saved.forest
    parts = [(np.full(len(forest.children), len(saved.keys)), np.arange(len(forest.children)), forest.biases)]
    for piece in saved.named_weights():
        columns = forest.child_indptr[piece.node] + piece.places.astype(np.int64)
        parts.append((saved.keys.searchsorted(piece.keys)[piece.features], columns, piece.values))
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    used, rows = np.unique(rows, return_inverse=True)
    names, labels = saved.names(used[:-1]), list(map(saved.child_name, forest.children.tolist()))
    matrix = csr_array((values.astype(np.float64), (rows, columns)), shape=(len(used), len(labels)))
    matrix.eliminate_zeros()
    features = [*_shown_names(names, saved.keys[used[:-1]]), "(bias)"]
    return Weights(matrix, features, labels, np.zeros(len(labels), bool), None, None, [])
