"""Shares hold every row once, in whole sequences, and read as segments do."""

from types import SimpleNamespace

import numpy as np
import pytest

from ooc.execution.dask.partitions import RowRange, open_partition, partition_rows
from tests.execution.dask.stores import random_store
from tests.ingest.store.building import labels_of, matrix_of


@pytest.mark.parametrize("kind", ["logistic", "chain"])
@pytest.mark.parametrize("segment_rows", [1000, 50])
def test_shares_add_up_to_the_store(tmp_path, kind, segment_rows):
    with random_store(tmp_path / "store", kind, segment_rows=segment_rows) as store:
        for count in (1, 2, 3, 7, 500):
            shares = [open_partition(store.segments, share) for share in partition_rows(store.segments, 16, count)]
            parts = SimpleNamespace(segments=[part for share in shares for part in share], labels=store.labels)
            assert (matrix_of(parts)[1] != matrix_of(store)[1]).nnz == 0 and labels_of(parts) == labels_of(store)
            if kind == "chain":
                lengths = np.concatenate([np.diff(part.targets().sequence_indptr) for part in parts.segments])
                assert lengths.tolist() == [1, 2, 9] * 20
            sizes = [sum(part.rows for part in share) for share in shares]
            assert min(sizes) > 0 and len(sizes) <= count
            if count < 10:
                assert len(sizes) == count and max(sizes) <= 240 / count + 12


def test_a_row_range_gathers_what_it_reads(tmp_path):
    with random_store(tmp_path / "store") as store:
        view = RowRange(store.segments[0], 17, 140)
    indptr = view.index()[1]
    for columns in (np.array([0, 1, 5, view.columns - 1]), np.array([], int)):
        gathered = view.gather(indptr[columns], indptr[columns + 1])
        for field in (0, 1):
            read = [value for column in columns for value in view.read(*indptr[column : column + 2])[field]]
            assert gathered[field].tolist() == read
