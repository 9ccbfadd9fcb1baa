import io
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_matrix
from sklearn.datasets import load_svmlight_file
from sklearn.linear_model import LogisticRegression

from tools.generate import SHAPES, Shape, Tree, blocks, main

FLAT = Shape(rows=1500, features=4000, per_row=30, leaves=4, owned=10, signal=0.1)


def generate(shape, seed=0):
    return b"".join(blocks(shape, Tree.grow(shape.leaves, shape.inner), seed))


def load(shape, seed=0):
    # scikit-learn refuses unsorted and repeated ids.
    rows, labels = load_svmlight_file(io.BytesIO(generate(shape, seed)), zero_based=False)
    return csr_matrix(rows.toarray()), labels  # saga wants 32-bit indices


def test_the_seed_decides_the_rows():
    assert generate(FLAT, 1) == generate(FLAT, 1) != generate(FLAT, 2)


def test_the_shape_is_exact_and_the_features_are_zipf():
    rows, _ = load(FLAT)
    counts = rows.getnnz(axis=0)
    assert rows.shape == (1500, 4000)
    assert counts.min() >= 1
    assert abs(rows.nnz / 1500 - 30) < 1
    # Under a Zipf law each doubling of the rank holds the same mass. Every feature has one row by construction.
    assert 0.7 < (counts[1000:2000] - 1).sum() / (counts[2000:4000] - 1).sum() < 1.4


def test_a_sparse_model_fitted_on_one_seed_predicts_another():
    model = LogisticRegression(l1_ratio=1, solver="saga", C=0.1, tol=1e-2, random_state=0).fit(*load(FLAT))
    assert np.count_nonzero(model.coef_) < 200
    assert model.score(*load(FLAT, seed=1)) > 0.8


def test_the_large_taxonomy_has_the_stated_nodes_and_survives_a_file(tmp_path):
    shape = SHAPES["lshtc-large"]
    tree = Tree.grow(shape.leaves, shape.inner)
    assert (len(tree.ids), len(tree.leaves())) == (17_000, 12_294)
    tree.write(tmp_path / "taxonomy")
    assert np.array_equal(Tree.read(tmp_path / "taxonomy").parent, tree.parent)


def test_every_label_is_a_leaf_and_every_leaf_a_label(tmp_path):
    main(["lshtc-large", "--shrink=200", f"-o{tmp_path / 'rows'}", f"--write-taxonomy={tmp_path / 'taxonomy'}"])
    tree = Tree.read(tmp_path / "taxonomy")
    assert set(load_svmlight_file(tmp_path / "rows")[1]) == set(tree.ids[tree.leaves()])


def test_text_is_a_table_of_labels_and_words():
    header, *lines = generate(replace(FLAT, text=True)).decode().splitlines()
    assert (header, len(lines)) == ("label\ttext", 1500)
    assert len({word for line in lines for word in line.split("\t")[1].split()}) == 4000
