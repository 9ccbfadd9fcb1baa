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
        ("a\n    b\n  c\n", "line 3: 'c' is not indented like"),
        ("a\n  b\n\tc\n", "line 3: .*spaces or tabs"),
        ("a\n  x\nb\n  x\n", "line 4: 'x' has a second parent"),
        ("parent,child\na,b,c\n", "line 2: .*more columns"),
        ('parent,child\na,"b\n', "line 2: the quotes"),
        ('{"a": ["b"]}', "JSON.*parent,child"),
        ("a " * 200_000, "line 1: .*limit of 256 KB"),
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


def test_all_parents(save):
    taxonomy = read_taxonomy(save("top a c\nb c d\nb c\ntop d\n"), all_parents=True)
    assert taxonomy.parent == {"top": None, "a": "top", "c": "a", "b": None, "d": "c"}
    assert taxonomy.other_parents == {"c": ["b"], "d": ["top"]}
    assert taxonomy.ancestors("d") == {"top", "a", "b", "c", "d"}
    assert Taxonomy.from_json(json.loads(json.dumps(taxonomy.to_json()))) == taxonomy
    assert Taxonomy({"a": None, "b": "a"}).to_json() == {"nodes": ["a", "b"], "parents": [-1, 0]}


def test_a_cycle_through_a_further_parent(save):
    with pytest.raises(DataError, match=r"line 3: .*cycle, 'a' > 'b' > 'c' > 'a'"):
        read_taxonomy(save("top a b\nb c\nc a\n"), all_parents=True)


def test_the_gene_ontology(shared_data):
    assert len(read_taxonomy(shared_data / "eisen-go/hierarchy.txt", all_parents=True).other_parents) == 1277


SHOP = {"Home": None, "Garden tools": "Home", "Hoes": "Garden tools", "Rakes": "Garden tools", "Lamps": "Home"}
PATHS = ["Home>Garden tools>Hoes", "Home>Garden tools>Rakes", "Home>Lamps"]
LINKS = [(parent, child) for child, parent in SHOP.items() if parent]
WRITTEN = {
    "outline": "Home\n  Garden tools\n    Hoes\n    Rakes\n  Lamps\n",
    "outline with tabs": "Home\n\tGarden tools\n\t\tHoes\n\t\tRakes\n\n\tLamps\n",
    "bullets": "- Home\n    * Garden tools\n        * Hoes\n        * Rakes\n    * Lamps\n",
    "yaml": "Home:\n  Garden tools:\n    - Hoes\n    - Rakes\n  Lamps:\n",
    "fenced": "```text\nHome\n  Garden tools\n    Hoes\n    Rakes\n  Lamps\n```\n",
    "drawn": "Home\n├── Garden tools\n│   ├── Hoes\n│   └── Rakes\n└── Lamps\n",
    "outline in a sheet": "Home,,\n,Garden tools,\n,,Hoes\n,,Rakes\n,Lamps,\n",
    "levels": "Level 1;Level 2;Level 3\nHome;Garden tools;Hoes\n;;Rakes\nHome;Lamps;\n",
    "levels with tabs": "category\tsubcategory\tsub_subcategory\n" + "\n".join(PATHS).replace(">", "\t"),
    "numbered": "# version 7\n1 - Home\n" + "\n".join(f"2 - {path}" for path in PATHS).replace(">", " > "),
    **{
        sep: "\n".join(PATHS).replace(">", sep) for sep in (">", " > ", "/", " / ", "|", "::", " -> ", "\\", ",", " » ")
    },
    "parent, child": "parent,child\n" + "".join(f'{parent},"{child}"\n' for parent, child in LINKS),
    "child, parent": "My shop\n\nChild\tParent\nHome\t\n" + "".join(f"{child}\t{parent}\n" for parent, child in LINKS),
    "pandas": ",name,parent_name,n\n0,Home,,3\n" + "".join(f"1,{child},{parent},3\n" for parent, child in LINKS),
    "ids": "id;name;parent_id\n3;Hoes;2.0\n1;Home;NULL\n2;Garden tools;1.0\n4;Rakes;2.0\n5;Lamps;1.0\n",
}


@pytest.mark.parametrize("way", WRITTEN)
def test_as_people_write_it(save, way):
    for content in (WRITTEN[way], WRITTEN[way].replace("\n", "\r\n").encode("utf-16")):
        assert read_taxonomy(save(content), labels=lambda: ["Hoes", "Lamps"]).parent == SHOP
    if way != "ids":
        assert read_taxonomy(save(WRITTEN[way])).parent == SHOP


@pytest.mark.parametrize("text", ["A/Other\nB/Other\n", "A > Other\nB > Other\n", "A\n  Other\nB\n  Other\n"])
@pytest.mark.parametrize("separator", ["/", " > "])
def test_labels_that_are_whole_paths(save, text, separator):
    taxonomy = read_taxonomy(save(text), labels=lambda: [f"A{separator}Other", "B"])
    assert taxonomy.parent == {"A": None, f"A{separator}Other": "A", "B": None, f"B{separator}Other": "B"}


@pytest.mark.parametrize(
    "text",
    [
        "games games::board\ngames games::card\n",
        "a a/b\na/b a/b/c\na/b a/b/d\n",
        "tcp/ip http\ntcp/ip ftp\n",
        "music AC/DC\nmusic R/B\n",
        "Home\tHome > Garden\nHome\tHome > Lamps\n",
        "  1   2\n 10  11\n100 101\n",
        "a b\n a c\nc d\n",
        "parent child\na b c\n",
        "kin\tuncle\nparent\tchild\n",
    ],
)
def test_paths_with_blanks_stay_what_they_were(save, text):
    released = read_taxonomy(save(text), spelling=1)
    assert read_taxonomy(save(text), labels=lambda: list(released.parent)[-2:]) == released


def test_a_released_store_keeps_its_rule(save):
    assert read_taxonomy(save("a\n  b\nTrue x/y\n"), spelling=1).parent == {
        "a": None,
        "b": None,
        "True": None,
        "x/y": "True",
    }
    with pytest.raises(DataError, match="Swap"):
        read_taxonomy(save("child parent\nb a\n"), spelling=1)


def test_codes_stay_apart(save):
    assert read_taxonomy(save("250 250.0 250.00\n250.0 250.01\n")).parent["250.00"] == "250.0"
    assert read_taxonomy(save("id,parent\n1,\n2,1.0\n")).parent == {"1": None, "2": "1"}


def test_an_update_moves_the_nodes_that_it_names():
    old = Taxonomy(
        {"Home": None, "Garden": "Home", "Hoses": "Garden", "Lamps": "Home", "Toys": None}, {"Hoses": ["Toys"]}
    )
    branch = old.updated(Taxonomy({"Garden": None, "Lamps": "Garden", "Rakes": "Garden"}))
    assert branch == Taxonomy(old.parent | {"Lamps": "Garden", "Rakes": "Garden"}, old.other_parents)
    assert old.moves(branch) == "The taxonomy moved 'Lamps' from 'Home' to 'Garden'."
    whole = old.updated(Taxonomy({"Home": None, "Garden": None, "Hoses": "Garden", "Lamps": "Home"}))
    assert whole == Taxonomy(old.parent | {"Garden": None})
    assert "'Garden' from 'Home' to the top, 'Hoses' from 'Garden' and 'Toys' to 'Garden'" in old.moves(whole)
    assert old.updated(old) == old and old.moves(old) is None
    with pytest.raises(DataError, match="cycle"):
        old.updated(Taxonomy({"Hoses": None, "Home": "Hoses"}))


def test_a_dict_of_parents_or_of_children():
    def read(mapping, all_parents=False):
        return Taxonomy.from_mapping(mapping, str, first_parent=False, all_parents=all_parents)

    children = {"Home": ["Garden tools", "Lamps"], "Garden tools": {"Hoes", "Rakes"}}
    assert read(SHOP).parent == read(children).parent == read(children | {"Hoes": []}).parent == SHOP
    assert read({node: [parent] if parent else [] for node, parent in SHOP.items()}).parent == SHOP
    assert read({"c": ["a", "b"], "d": ["b", "e"]}, all_parents=True).parents_of("d") == ["b", "e"]
    with pytest.raises(DataError, match=r"looks reversed.*map a top node to None"):
        read({"c": ["a", "b"]}, all_parents=True)
    assert read({"c": ["a", "b"], "a": None}, all_parents=True).parents_of("c") == ["a", "b"]


@pytest.mark.parametrize(
    ("header", "line", "separator"),
    [
        ("# v1", "{} - {}", " > "),
        ("", "{}   : {}", " > "),
        ("Shop,\nid,path", '{},"{}"', " > "),
        ("", "{1};{0};x", " > "),
        ("", "{}\t{}", "\t"),
    ],
)
def test_ids_before_paths(save, header, line, separator):
    paths = {"3": "Home>Garden tools>Hoes", "1": "Home", "2": "Home>Garden tools", "4": "Home>Garden tools>Rakes"}
    lines = [line.format(id, path.replace(">", separator)) for id, path in (paths | {"5": "Home>Lamps"}).items()]
    path = save("\n".join([header, *lines]))
    assert read_taxonomy(path, labels=lambda: ["3", "5"]).parent == {"1": None, "2": "1", "3": "2", "4": "2", "5": "1"}
    assert read_taxonomy(path, labels=lambda: ["Hoes"]).parent == SHOP


def test_ids_only_on_leaves(save):
    taxonomy = read_taxonomy(save("7 - A > B > C\n8 - A > B > D\n"), labels=lambda: ["7"])
    assert taxonomy.parent == {"A": None, "A > B": "A", "7": "A > B", "8": "A > B"}
