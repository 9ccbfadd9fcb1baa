import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from ooc.methods.prox_qn.passes.lists import add_listed_gradient, add_listed_scores
from ooc.methods.prox_qn.passes.products import table_width, tile_gradient, tile_scores
from ooc.simd import padded

cases = given(seed=st.integers(0, 2**32), outputs=st.integers(1, 150), valued=st.booleans())
precisions = pytest.mark.parametrize(("dtype", "error"), [(np.float32, 1e-4), (np.float64, 1e-12)])


def tile(random, valued, part):
    """Rows from empty to full, and the same as a tile that has them all in its dense (0) or sparse (1) parts."""
    present = random.random((6, 200)) < np.linspace(0, 1, 6)[:, None]
    rows = sparse.csr_array(present * (random.normal(size=present.shape) if valued else 1), dtype=np.float32)
    indptr = np.repeat(rows.indptr, 2)[1 - part :].astype(np.uint32)
    return rows.toarray().astype(float), (indptr, rows.indices.astype(np.uint32), rows.data[: rows.nnz * valued])


def table(random, rows, outputs, dtype):
    return np.pad(random.normal(size=(rows, outputs)), [(0, 0), (0, padded(outputs) - outputs)]).astype(dtype)


@precisions
@cases
def test_dense_columns_equal_matrix_products(dtype, error, seed, outputs, valued):
    random = np.random.default_rng(seed)
    rows, packed = tile(random, valued, 0)
    weights, scores = table(random, 200, outputs, dtype), np.full((6, padded(outputs)), np.nan, dtype)
    narrow = weights[:, : table_width(outputs)].copy()
    tile_scores(*packed, narrow, scores)
    np.testing.assert_allclose(scores, rows @ weights, atol=error)
    gradient, residual = weights.copy(), table(random, 6, outputs, dtype)
    tile_gradient(*packed, narrow, residual)
    gradient[:, : narrow.shape[1]] = narrow
    np.testing.assert_allclose(gradient, weights + rows.T @ residual, atol=error)


@precisions
@cases
def test_lists_of_any_length_equal_matrix_products(dtype, error, seed, outputs, valued):
    random = np.random.default_rng(seed)
    rows, packed = tile(random, valued, 1)
    kept = random.random((200, outputs)) < random.random((200, 1)) ** 3
    weights = sparse.csr_array(kept * random.normal(size=kept.shape), dtype=dtype)
    lists, start = (weights.indptr.astype(np.int64), weights.indices.astype(np.int32)), table(random, 6, outputs, dtype)
    scores, sums = start.copy(), np.ones(weights.nnz, dtype)
    add_listed_scores(packed, (*lists, weights.data), scores)
    np.testing.assert_allclose((scores - start)[:, :outputs], rows @ weights.toarray(), atol=error)
    add_listed_gradient(packed, (*lists, sums), start)
    np.testing.assert_allclose(sums - 1, (rows.T @ start)[:, :outputs][kept], atol=error)
