"""Bins and crosses, against features that are made one row at a time."""

import numpy as np
import pandas as pd
import pytest

import ooc
from ooc.data.interactions import find_interactions
from ooc_ingest.store import open_store

QUIET = {"threads": 1, "memory": "2GB", "progress": ooc.Progress()}
LOGISTIC = {"model": "logistic", "l2": 1.0, "scale": "none", "tol": 1e-8}


def table(rows, seed=0):
    """The label follows whether a and b agree, and a hump in x. c only repeats a, with some noise."""
    random = np.random.default_rng(seed)
    a, b, d = random.integers(3, size=(3, rows))
    c = np.where(random.random(rows) < 0.8, a, random.integers(3, size=rows))
    x = random.integers(0, 400, rows) / 4
    score = 2.5 * (a == b) + 2 * (abs(x - 50) < 15) + 0.7 * a + 0.5 * c - 2.8
    columns = zip(a, b, c, d, x.tolist(), strict=True)
    cells = [{"a": f"a{i}", "b": f"b{j}", "c": f"c{k}", "d": f"d{m}", "x": own} for i, j, k, m, own in columns]
    return cells, random.random(rows) < 1 / (1 + np.exp(-score))


def spelt_out(rows, training):
    """The same features as categories: 16 and 4 bins of x, a with b, and a with 8 bins of x."""
    values = np.sort([row["x"] for row in training if row["x"]])

    def place(value, count):
        edges = {values[-(-len(values) * step // count) - 1] for step in range(1, count)}
        return f"bin{sum(value > edge for edge in edges)}"

    for row in rows:
        x, derived = row["x"], {"ab": row["a"] + row["b"]}
        yield row | derived | ({"fine": place(x, 16), "coarse": place(x, 4), "ax": row["a"] + place(x, 8)} if x else {})


@pytest.mark.parametrize("solver", ["dual", "newton-cg"])
def test_a_model_derives_for_new_rows_what_it_was_trained_on(solver, tmp_path):
    (rows, labels), (new, _) = table(400), table(50, seed=1)
    new += [{"a": "unseen", "b": "b1", "x": 1e6}, {"a": "a1", "x": -3.0}, {"d": "d0"}]
    for part in (slice(150), slice(150, None)):
        ooc.ingest(pd.DataFrame(rows[part]), tmp_path / "raw", labels=labels[part], append=True, **QUIET)
    ooc.ingest(pd.DataFrame(spelt_out(rows, rows)), tmp_path / "spelt", labels=labels, **QUIET)
    options = LOGISTIC | QUIET | {"solver": solver, "feature_weight": "numbers=0"}
    derived = ooc.train(tmp_path / "raw", tmp_path / "a", bins=16, cross=["b,a", ("a", "x")], **options)
    spelt = ooc.train(tmp_path / "spelt", tmp_path / "b", **options)
    assert derived.objective == pytest.approx(spelt.objective, rel=1e-6)
    complete = [{"a": "", "b": "", "x": 0} | row for row in new]
    with ooc.load(tmp_path / "a") as one, ooc.load(tmp_path / "b") as other:
        expected = other.scores(list(spelt_out(complete, rows)))
        assert np.allclose(one.scores(new), expected, atol=1e-3)
        assert np.allclose(one.scores(new[:1]), expected[:1], atol=1e-3)
        names = list(one.weights().features)
    assert "a=a1 & b=b2" in names and sum(name.startswith("x in (") for name in names) == 20


def test_weights_of_zero_switch_the_derived_features_off(tmp_path):
    rows, labels = table(300)
    ooc.ingest(pd.DataFrame(rows), tmp_path / "store", labels=labels, **QUIET)
    options = LOGISTIC | QUIET | {"scale": "maxabs"}
    plain = ooc.train(tmp_path / "store", tmp_path / "model", **options)
    derived = options | {"bins": 8, "cross": "a,b"}
    off = ooc.train(tmp_path / "store", tmp_path / "model", feature_weight="bins=0,crosses=0", **derived)
    assert off.objective == pytest.approx(plain.objective, rel=1e-6)
    assert ooc.train(tmp_path / "store", tmp_path / "model", **derived).objective < 0.9 * plain.objective
    with pytest.raises(ooc.UsageError, match=r"'e' is not a column.*'a', 'b', 'c', 'd', 'x'"):
        ooc.train(tmp_path / "store", tmp_path / "model", cross="a,e", **options)


def test_only_the_pair_that_interacts_is_significant(tmp_path):
    """Columns that go together, as a and c do, need no cross."""
    rows, labels = table(5000)
    ooc.ingest(pd.DataFrame(rows), tmp_path / "store", labels=labels, **QUIET)
    with open_store(tmp_path / "store") as store:
        found = {pair.columns: pair.significance for pair in find_interactions(store)}
    assert len(found) == 10 and next(iter(found)) == ("a", "b")
    assert {pair for pair, significance in found.items() if significance > 4} == {("a", "b"), ("b", "c")}
