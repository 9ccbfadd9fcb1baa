import json

import pytest

from ooc_ingest.base.errors import DataError
from ooc_ingest.features.taxonomy import Taxonomy
from ooc_ingest.formats.taxonomy import read_taxonomy


def test_samples(shared_data):
    lshtc = read_taxonomy(shared_data / "lshtc1/cat_hier.txt").parent
    assert (len(lshtc), len(set(lshtc) - set(lshtc.values()))) == (2387, 1139)
    assert len(read_taxonomy(shared_data / "wordnet/taxonomy.txt").parent) == 1946


def test_paths_and_pairs_in_any_order(save):
    taxonomy = read_taxonomy(save("Parent Child\n# note\nb c\na b\nalone\nx\tNew York\n+1 2.0 3\n1 2\t4\n"))
    assert taxonomy.parent == {
        **{"a": None, "b": "a", "c": "b", "alone": None, "x": None, "New York": "x"},
        **{"1": None, "2": "1", "3": "2", "4": "2"},
    }
    assert Taxonomy.from_json(json.loads(json.dumps(taxonomy.to_json()))) == taxonomy


def test_a_second_parent(save):
    path = save("a c\nb c d\n")
    with pytest.raises(DataError, match=r"line 2: 'c' has a second parent, 'b'.*'a' \(.*line 1\).*--first-parent"):
        read_taxonomy(path)
    assert read_taxonomy(path, first_parent=True).parent == {"a": None, "b": None, "c": "a", "d": "c"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a a\n", "line 1: .*cycle, 'a' > 'a'"),
        ("a b\nb c\nc a\nc d\n", "line 3: .*cycle, 'a' > 'b' > 'c' > 'a'"),
        ("top a b\nb a\n", "line 2: .*cycle, 'a' > 'b' > 'a'"),
        ("\n", "no nodes"),
        ("a,b\na,c\n", "spaces or tabs"),
        ("child parent\nb a\n", "Swap"),
        (" ".join(map(str, range(1001))), "line 1: '1000' is deeper than the limit"),
        ("".join(f"{node} {node + 1}\n" for node in range(5000)), "line 1000: '1000' is deeper than the limit"),
    ],
    ids=lambda value: value[:12],
)
def test_faults(save, text, message):
    with pytest.raises(DataError, match=message):
        read_taxonomy(save(text))


def test_label_paths():
    taxonomy = Taxonomy.from_label_paths(["Home > Other", "Toys > Other", "Home"], " > ")
    assert taxonomy.parent == {"Home": None, "Home > Other": "Home", "Toys": None, "Toys > Other": "Toys"}


def test_merging():
    old = Taxonomy({"a": None, "b": "a"})
    assert old.merged(Taxonomy({"top": None, "a": "top", "c": "a"})).parent == {
        "top": None,
        "a": "top",
        "b": "a",
        "c": "a",
    }
    moved = Taxonomy({"x": None, "b": "x"})
    assert old.merged(moved, first_parent=True).parent["b"] == "a"
    with pytest.raises(DataError, match="second parent"):
        old.merged(moved)
    with pytest.raises(DataError, match="cycle"):
        old.merged(Taxonomy({"b": None, "a": "b"}))


def test_all_parents(save):
    taxonomy = read_taxonomy(save("top a c\nb c d\nb c\ntop d\n"), all_parents=True)
    assert taxonomy.parent == {"top": None, "a": "top", "c": "a", "b": None, "d": "c"}
    assert taxonomy.other_parents == {"c": ["b"], "d": ["top"]}
    assert taxonomy.ancestors("d") == {"top", "a", "b", "c", "d"}
    assert Taxonomy.from_json(json.loads(json.dumps(taxonomy.to_json()))) == taxonomy
    assert taxonomy.merged(taxonomy) == taxonomy
    new = Taxonomy({"x": None, "c": "x"})
    assert taxonomy.merged(new, all_parents=True).parents_of("c") == ["a", "b", "x"]
    assert taxonomy.merged(new, first_parent=True).parents_of("c") == ["a", "b"]
    assert Taxonomy({"a": None, "b": "a"}).to_json() == {"nodes": ["a", "b"], "parents": [-1, 0]}


def test_a_cycle_through_a_further_parent(save):
    with pytest.raises(DataError, match=r"line 3: .*cycle, 'a' > 'b' > 'c' > 'a'"):
        read_taxonomy(save("top a b\nb c\nc a\n"), all_parents=True)


def test_the_gene_ontology(shared_data):
    assert len(read_taxonomy(shared_data / "eisen-go/hierarchy.txt", all_parents=True).other_parents) == 1277
