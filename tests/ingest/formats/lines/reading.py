"""Batches as plain Python values, so that tests can compare them with what they expect."""

from typing import NamedTuple

import numpy as np

from ooc_ingest.base.keys import NAMED
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.formats import Reading, expand_inputs, read_batches, resolve_recipe


class Row(NamedTuple):
    labels: tuple
    features: dict
    weight: float = 1.0
    starts_sequence: bool = False


def row(labels, features, weight=1.0, starts=False):
    rounded = {str(name): float(np.float32(value)) for name, value in features.items()}
    return Row(tuple(sorted(labels.split())), rounded, weight, starts)


def batches_of(inputs, reading=None, **flags):
    sources = expand_inputs(inputs, Recipe(**flags))
    recipe = resolve_recipe(Recipe(**flags), sources)
    reading = reading or Reading()
    return [batch for source in sources for batch in read_batches(source, recipe, reading)]


def rows_of(inputs, reading=None, **flags):
    return plain(batches_of(inputs, reading, **flags))


def plain(batches, by_key=False):
    rows = []
    for batch in batches:
        check_contract(batch)
        names = batch.keys.tolist()
        if not by_key:
            names = [str(key) if key < NAMED else batch.names[column] for column, key in enumerate(names)]
        values = [1.0] * len(batch.columns) if batch.values is None else batch.values.tolist()
        starts = set() if batch.sequence_indptr is None else set(batch.sequence_indptr.tolist())
        for i in range(batch.rows):
            span = slice(*batch.indptr[i : i + 2])
            assert len(set(batch.columns[span])) == span.stop - span.start
            labels = batch.labels[slice(*batch.label_indptr[i : i + 2])]
            features = {names[column]: value for column, value in zip(batch.columns[span], values[span], strict=True)}
            weight = 1.0 if batch.weights is None else float(batch.weights[i])
            rows.append(Row(tuple(sorted(batch.label_names[label] for label in labels)), features, weight, i in starts))
    return rows


def check_contract(batch):
    assert batch.rows > 0
    assert (batch.indptr.dtype, batch.columns.dtype, batch.keys.dtype) == (np.int64, np.uint32, np.uint64)
    assert (batch.label_indptr.dtype, batch.labels.dtype) == (np.int64, np.int32)
    assert (batch.indptr[0], batch.indptr[-1]) == (0, len(batch.columns))
    assert len(set(batch.keys.tolist())) == len(batch.keys)
    assert len(set(batch.label_names)) == len(batch.label_names)
    assert batch.names is None or len(batch.names) == len(batch.keys)
    if batch.values is not None:
        assert batch.values.dtype == np.float32
        assert np.isfinite(batch.values).all() and batch.values.all()
    if batch.sequence_indptr is not None:
        assert (batch.sequence_indptr[0], batch.sequence_indptr[-1]) == (0, batch.rows)
        assert (np.diff(batch.sequence_indptr) > 0).all()
