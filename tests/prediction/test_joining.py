import numpy as np
import pytest

from ooc.prediction.joining import larger_batches
from ooc_ingest.base.batch import Strings
from tests.model.builders import batch_of, sparse_normal


def rows_of(batch):
    for row in range(batch.rows):
        span = slice(*batch.indptr[row : row + 2])
        values = np.ones(span.stop - span.start) if batch.values is None else batch.values[span]
        features = dict(zip(batch.keys[batch.columns[span]].tolist(), values.tolist(), strict=True))
        labels = [batch.label_names[label] for label in batch.labels[slice(*batch.label_indptr[row : row + 2])]]
        yield features, labels, batch.ids[row], batch.cells["note"][row], batch.source, batch.lines[row]


@pytest.mark.parametrize(("spare", "sizes"), [(0, [4] * 6), (10**6, [4, 12, 8]), (5000, [4, 8, 4, 8])])
def test_joined_batches_have_the_same_rows(spare, sizes):
    random, batches = np.random.default_rng(0), []
    for number in range(6):
        rows = np.sign(random.normal(size=(4, 4))) ** 2 if number % 2 else sparse_normal(random, 4, 4, density=1)
        batch = batch_of(rows, labels=[[], [f"y{number}"], ["a", "b"], "a"])
        batch.keys += np.uint64(number)
        batch.ids = Strings.of([f"{number}é{row}" for row in range(4)])
        batch.cells, batch.source = {"note": Strings.of(["", "x", "", "yz"])}, f"file {number // 4}"
        batches.append(batch)
    joined = list(larger_batches(batches, 1, lambda: spare))
    assert [batch.rows for batch in joined] == sizes
    assert [row for batch in joined for row in rows_of(batch)] == [row for batch in batches for row in rows_of(batch)]
