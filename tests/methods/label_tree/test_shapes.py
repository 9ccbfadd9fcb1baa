import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import ooc
from ooc.methods.label_tree import node_rows, shape
from ooc.model.nodes import MOST_CHILDREN
from ooc_ingest.features.taxonomy import Taxonomy
from tests.methods.label_tree.problems import LABELS, TOPICS, DenseTrees, make_store, precision_at_1, sample, train


def topics(groups):
    return [{int(label[1:]) % TOPICS for label in group} for group in groups]


def with_taxonomy(folder, links, *data, **flags):
    (folder / "taxonomy").write_text("".join(" ".join(path) + "\n" for path in links))
    return make_store(folder / "store", *data, taxonomy=folder / "taxonomy", **flags)


@pytest.mark.parametrize("columns", [shape.CLUSTERED_COLUMNS, 1000])
def test_clusters_are_balanced_and_follow_the_planted_topics(store, tmp_path, monkeypatch, columns):
    monkeypatch.setattr(shape, "CLUSTERED_COLUMNS", columns)
    monkeypatch.setattr(shape, "LEAF_LABELS", LABELS // TOPICS)
    train(store, tmp_path / "model")
    trees = DenseTrees(tmp_path / "model")
    leaves = [trees.under(child) for child in trees.forest.children_of(0)]
    assert list(map(len, leaves)) == [LABELS // TOPICS] * TOPICS
    assert sum(np.bincount([int(label[1:]) % TOPICS for label in leaf]).max() for leaf in leaves) > 0.8 * LABELS


def test_a_taxonomy_gives_the_nodes_with_its_chains_joined(tmp_path):
    links = [("all", "things", f"T{k % TOPICS}", f"only{k % TOPICS}", f"L{k}") for k in range(LABELS)]
    store = with_taxonomy(tmp_path, links, *sample(1500))
    train(store, tmp_path / "model")
    assert sorted(map(len, topics(DenseTrees(tmp_path / "model").groups()))) == [1] * TOPICS + [TOPICS]
    train(store, tmp_path / "model", tree_from="clusters")
    assert len(DenseTrees(tmp_path / "model").groups()) < TOPICS


def test_a_wide_node_is_split_and_its_children_stay_whole(tmp_path):
    pairs = [(f"P{k // 2}", f"L{k}") for k in range(LABELS)]
    train(with_taxonomy(tmp_path, pairs, *sample(1500)), tmp_path / "model")
    groups = DenseTrees(tmp_path / "model").groups()
    assert 2 < len(groups) < 20 and all(f"L{int(label[1:]) ^ 1}" in group for group in groups for label in group)


def test_labels_on_inner_nodes_and_with_several_parents_are_predicted(tmp_path):
    links = [(f"L{k % TOPICS}", f"L{k}") for k in range(TOPICS, LABELS)] + [("L1", "L20")]
    train(with_taxonomy(tmp_path, links, *sample(1500, 0, False), all_parents=True), tmp_path / "model", trees=2)
    homes = [group for group in DenseTrees(tmp_path / "model").groups() if "L20" in group and len(group) < LABELS]
    assert sorted(("L0" in group, "L1" in group) for group in homes) == [(False, True), (True, False)]
    matrix, labels = sample(1500, 1, False)
    for wanted in ([f"L{k}" for k in range(TOPICS)], ["L20"]):
        rows = np.flatnonzero(np.isin(labels, wanted))
        assert precision_at_1(tmp_path / "model", matrix[rows], [labels[row] for row in rows]) > 0.4


def test_a_few_rows_with_several_paths_each_are_predicted(tmp_path):
    rows = [("A > x;B > y", "red shoe"), ("A > x", "red"), ("B > y", "shoe"), ("A > z", "hat")]
    (tmp_path / "rows.csv").write_text("label,text\n" + "".join(f"{label},{text}\n" for label, text in rows))
    ooc.ingest(tmp_path / "rows.csv", tmp_path / "store", text="text", label_sep=";", label_path=" > ")
    assert ooc.train(tmp_path / "store", tmp_path / "model", l1=0.1).kind == "label-tree"
    with ooc.load(tmp_path / "model") as model:
        assert [";".join(own) for own in model.predict(tmp_path / "rows.csv")] == [label for label, _ in rows]


@given(st.integers(1, 600), st.sampled_from([0.05, 1, 30]), st.integers(0, 99))
def test_any_taxonomy_becomes_a_tree_with_each_label_once(count, breadth, seed):
    random = np.random.default_rng(seed)
    parents = (np.arange(count) * random.random(count) ** breadth).astype(int) - 1
    taxonomy = Taxonomy({str(node): None if up < 0 else str(up) for node, up in enumerate(parents)})
    counts = random.integers(5, size=count) + (np.arange(count) == 0)
    pending, reached = [shape.from_taxonomy(taxonomy, list(taxonomy.parent), counts, 0)], []
    while pending:
        group = pending.pop()
        places = shape.divide(group, None, np.empty(count), [0], None)
        sizes = np.bincount(places)
        assert min(2, len(places)) <= len(sizes) <= MOST_CHILDREN and sizes.all()
        reached += group.labels[sizes[places] == 1].tolist()
        pending += [group.child(np.flatnonzero(places == child)) for child in np.flatnonzero(sizes > 1)]
    assert sorted(reached) == np.flatnonzero(counts).tolist()


@pytest.mark.parametrize("taxonomy", [False, True])
def test_a_warm_start_keeps_the_tree_and_places_new_labels_beside_their_like(tmp_path, monkeypatch, taxonomy):
    monkeypatch.setattr(shape, "LEAF_LABELS", 14)
    matrix, labels = sample(2000, 0, False)
    new = np.array([int(label[1:]) >= 140 for label in labels])
    old_rows, new_rows = ((matrix[rows], np.array(labels)[rows].tolist()) for rows in (~new, new))
    links = [(f"T{k // 3 % TOPICS}", f"L{k}") for k in range(LABELS)]  # not as the rows would have it
    store = with_taxonomy(tmp_path, links, *old_rows) if taxonomy else make_store(tmp_path / "store", *old_rows)
    train(store, tmp_path / "old")
    make_store(store, *new_rows, append=True)
    monkeypatch.setattr(shape, "cluster_items", None)
    train(store, tmp_path / "new", warm_start=tmp_path / "old", seed=1)
    before, after = (DenseTrees(tmp_path / name).groups() for name in ("old", "new"))
    assert {group - set(new_rows[1]) for group in after} == before
    alike = 0
    for k in range(140, LABELS):
        home = [int(label[1:]) for label in min((group for group in after if f"L{k}" in group), key=len)]
        alike += np.mean([(own // 3 - k // 3 if taxonomy else own - k) % TOPICS == 0 for own in home]) > 0.4
    assert alike >= (10 if taxonomy else 8)
    assert precision_at_1(tmp_path / "new", *new_rows) > 0.7


def test_a_leaf_that_new_labels_overfill_is_split(tmp_path):
    store = make_store(tmp_path / "store", *sample(300, 0, labels=40))
    train(store, tmp_path / "model")
    make_store(store, *sample(1500, 1), append=True)
    train(store, tmp_path / "model", warm_start=tmp_path / "model")
    trees = DenseTrees(tmp_path / "model")
    assert len(trees.under(0)) == LABELS and trees.forest.nodes["children"].max() <= shape.LEAF_LABELS


def test_a_large_node_is_clustered_on_all_of_a_rare_labels_rows_and_few_of_a_common_ones(tmp_path, monkeypatch):
    labels = np.repeat(np.arange(100), [1000] * 4 + [5] * 96)
    x = sparse.csr_array((np.ones(len(labels)), (np.arange(len(labels)), labels)))
    ooc.ingest(x, tmp_path / "store", labels=labels)
    samples, cluster_items = [], shape.cluster_items

    def counting(rows, *others):
        samples.append(np.bincount(np.concatenate([block.truth.labels for block in rows])))
        return cluster_items(rows, *others)

    monkeypatch.setattr(shape, "cluster_items", counting)
    monkeypatch.setattr(node_rows, "BLOCK_SIZE", 3000)
    ooc.train(tmp_path / "store", tmp_path / "model", model="label-tree", l2=1, trees=1, threads=1)
    counts = np.sort(next(sample for sample in samples if len(sample) == 100))
    assert 96 * 4 < counts[:96].sum() <= 96 * 5 and counts[96] > 10 and counts[99] < 50
