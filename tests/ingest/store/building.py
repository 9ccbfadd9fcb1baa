"""Stores from matrices, and matrices from stores, for tests."""

import numpy as np
import scipy.sparse

from ooc_ingest.base.batch import Batch, Strings
from ooc_ingest.base.budget import Budget
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.store.capacity import MAX_NONZEROS, MAX_ROWS, Capacity
from ooc_ingest.store.content import Digest, row_hashes
from ooc_ingest.store.labels import label_keys
from ooc_ingest.store.manifest import InputRecord
from ooc_ingest.store.transaction import change_store
from ooc_ingest.store.writer import SegmentWriter


def batch_of(matrix, labels, *, keys=None, names=None, weights=None, lengths=None):
    """Column j has key j unless `keys` says otherwise. A row's label may be a list; `lengths` are the sequences'."""
    matrix = scipy.sparse.csr_array(matrix, dtype=np.float32, copy=True)
    matrix.eliminate_zeros()
    sets = [[str(label) for label in (row if isinstance(row, list | tuple | set) else [row])] for row in labels]
    label_names = list(dict.fromkeys(label for row in sets for label in row))
    return Batch(
        indptr=matrix.indptr.astype(np.int64),
        columns=matrix.indices.astype(np.uint32),
        values=matrix.data,
        keys=np.array(range(matrix.shape[1]) if keys is None else keys, np.uint64),
        names=None if names is None else Strings.of(list(names)),
        label_indptr=np.cumsum([0, *map(len, sets)]),
        labels=np.array([label_names.index(label) for row in sets for label in row], np.int32),
        label_names=label_names,
        weights=None if weights is None else np.array(weights, np.float32),
        sequence_indptr=None if lengths is None else np.cumsum([0, *lengths]),
    )


def write_store(path, batches, recipe=None, *, taxonomy=None, rows=MAX_ROWS, nonzeros=MAX_NONZEROS, threads=1):
    """Write Batches as a store, or append them to one, in segments of at most `rows` rows. Returns the path."""
    batches = list(batches)
    recipe = recipe or Recipe(format="libsvm", sequences=batches[0].sequence_indptr is not None)
    capacity = Capacity(Budget(1 << 30), 1 << 27, rows, nonzeros)
    with change_store(path, capacity, append=True, overwrite=False) as change:
        change.manifest.recipe = change.manifest.requested_recipe = recipe.to_json()
        change.manifest.taxonomy = taxonomy and taxonomy.to_json()
        change.threads, is_alone = threads, not change.segments and not recipe.all_names
        with SegmentWriter(change.folder, change.prefix, capacity, threads, is_alone) as writer:
            for batch in batches:
                writer.add(batch, 0)
        digest = Digest()
        for batch in batches:
            digest = digest.then(Digest.of(row_hashes([batch], label_keys(batch.label_names), batch.labels)))
        change.add_batch(writer.entries, [InputRecord("batches", rows=digest.rows, digest=str(digest))], ())
        change.commit()
    return path


def matrix_of(store):
    """All the store's keys in order, and its rows over them as a CSR array."""
    keys = np.unique(np.concatenate([np.empty(0, np.uint64), *(segment.index()[0] for segment in store.segments)]))
    blocks = [scipy.sparse.csr_array((0, len(keys)))]
    for segment in store.segments:
        own, indptr = segment.index()
        rows, values = segment.read(0, segment.nonzeros)
        columns = np.repeat(np.searchsorted(keys, own), np.diff(indptr))
        data = np.ones(len(rows)) if values is None else values.astype(np.float64)
        blocks.append(scipy.sparse.csr_array((data, (rows, columns)), shape=(segment.rows, len(keys))))
    return keys, scipy.sparse.vstack(blocks, format="csr")


def labels_of(store):
    """Each row's labels, sorted."""
    rows = []
    for segment in store.segments:
        targets = segment.targets()
        for labels in np.split(targets.labels, targets.label_indptr[1:-1]):
            rows.append(sorted(store.labels[label] for label in labels))
    return rows


def content_of(store):
    """The rows as plain values, to compare stores however they are cut into segments."""
    keys, matrix = matrix_of(store)
    names = store.names(keys)
    entries = [sorted(zip(row.indices.tolist(), row.data.tolist(), strict=True)) for row in matrix]
    rows = [{names[column] or int(keys[column]): value for column, value in row} for row in entries]
    return list(zip(labels_of(store), rows, strict=True))
