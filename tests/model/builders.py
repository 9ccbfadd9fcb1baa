"""Models and batches made straight from dense arrays."""

import numpy as np
import scipy.sparse

from ooc.model.file import write_model
from ooc.model.header import ModelHeader
from ooc.model.saved import load_model
from ooc.model.weights import WeightBlock
from ooc_ingest.base.batch import Batch, Strings
from ooc_ingest.base.keys import EDGE, TRANSITION
from ooc_ingest.features.recipe import Recipe


def block_of(weights, first_key=0):
    matrix = scipy.sparse.csr_array(weights)
    keys = np.arange(len(weights), dtype=np.uint64) + np.uint64(first_key)
    return WeightBlock(
        keys, matrix.indptr.astype(np.int64), matrix.indices.astype(np.uint32), matrix.data.astype(float)
    )


def key_names(keys):
    return Strings.of([f"edge{key - EDGE}" if key >= EDGE else str(key) for key in keys.tolist()])


def save_model(path, kind, weights, labels=None, transitions=None, edges=None, recipe=None, **fields):
    weights = np.asarray(weights, float)
    blocks = [block_of(weights)]
    if edges is not None:
        blocks.append(block_of(edges.reshape(len(edges), -1), EDGE))
    if transitions is not None:
        blocks.append(block_of(np.asarray(transitions, float), TRANSITION))
    labels = labels or [f"y{index}" for index in range(weights.shape[1])]
    recipe = recipe or Recipe(format="libsvm", sequences=kind == "chain")
    fields = {"multilabel": False, "tree": None, "outputs": weights.shape[1]} | fields
    write_model(path, ModelHeader(kind, recipe, labels, **fields), blocks, key_names)
    return load_model(path)


def batch_of(rows, lengths=None, edge_rows=None, labels=None):
    """`labels` has a name, or a list of names, for each row."""
    rows = np.asarray(rows, np.float32)
    keys = np.arange(rows.shape[1], dtype=np.uint64)
    if edge_rows is not None:
        rows = np.hstack([rows, edge_rows.astype(np.float32)])
        keys = np.append(keys, np.arange(edge_rows.shape[1], dtype=np.uint64) + np.uint64(EDGE))
    order = np.random.default_rng(0).permutation(len(keys))
    matrix = scipy.sparse.csr_array(rows[:, order])
    sets = [[item] if isinstance(item, str) else item for item in labels or [[]] * len(rows)]
    names = sorted({name for item in sets for name in item}, reverse=True)
    return Batch(
        indptr=matrix.indptr.astype(np.int64),
        columns=matrix.indices.astype(np.uint32),
        values=None if (matrix.data == 1).all() else matrix.data,
        keys=keys[order],
        names=None,
        label_indptr=np.cumsum([0, *map(len, sets)]),
        labels=np.array([names.index(name) for item in sets for name in item], np.int32),
        label_names=names,
        sequence_indptr=None if lengths is None else np.cumsum([0, *lengths]),
        source="rows.txt",
        lines=np.arange(1, len(rows) + 1),
    )


def sparse_normal(random, *shape, density=0.6):
    """Exact in float32, so that a batch holds the same numbers."""
    return (random.normal(size=shape) * (random.random(shape) < density)).astype(np.float32).astype(float)
