"""Labels that are sets, codes, or joined."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ooc.api.data import as_sources
from ooc_ingest.base.errors import DataError, UsageError
from ooc_ingest.features.labels import are_codes, normal_label, normal_labels
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.formats.memory.sources import MatrixSource
from ooc_ingest.formats.tables.lists import parse_nested
from tests.ingest.formats.tables.reading import PREDICTING, read, save
from tests.ingest.formats.tables.writers import FILES, TABLES


def column(tmp_path, cells, **flags):
    return read(FILES["csv"](tmp_path, pd.DataFrame({"label": cells, "n": 5})), **flags)


@pytest.mark.parametrize(
    "cells",
    [
        ["['oak', 'red elm']", "['oak']", "[]"],
        ["['oak' 'red elm']", "['oak']", "[]"],
        ["['oak'\n 'red elm']", "array(['oak'], dtype=object)", "[]"],
        ["[np.str_('oak'), np.str_('red elm')]", "[u'oak']", "[]"],
        ['["oak","red elm"]', '["o\\u0061k"]', "[null]"],
        ['{oak,"red elm"}', "{oak}", "{}"],
        ["[oak, red elm]", "[oak]", "[]"],
        ["('oak', 'red elm')", "('oak',)", "()"],
        ["{'oak', 'red elm'}", "frozenset({'oak'})", "set()"],
        ['c("oak", "red elm")', "oak", "character(0)"],
    ],
    ids=lambda cells: cells[0],
)
def test_a_list_in_a_cell_is_a_set_of_labels(tmp_path, cells):
    for flags in ({}, {"label_sep": ","}):
        result = column(tmp_path, cells, **flags)
        assert (result.labels, result.recipe.multilabel) == ([["oak", "red elm"], ["oak"], []], True)


def test_lists_of_numbers_and_brackets_that_are_no_list(tmp_path):
    assert column(tmp_path, ["[ 3 12]", "[7]", "[np.int64(4), 5.0]"]).labels == [["12", "3"], ["7"], ["4", "5"]]
    assert column(tmp_path, ["{a}", "{b}"]).labels == [["a"], ["b"]]
    for cells in (["[PER]", "[LOC]"], ["(0, 5]", "[0,5]"], ["(a, b)", "(c, d)"], ["[x] y", "'a'"]):
        assert column(tmp_path, cells).labels == [[cell] for cell in cells]
    with pytest.raises(DataError, match="line 3: the label starts as a list does"):
        column(tmp_path, ["['a' 'b']", "['a' 'b' ... 'z']"])


@settings(max_examples=60)
@given(st.lists(st.text("a é'\",\\[]{}\n\x01"), max_size=4))
def test_what_python_numpy_and_json_print_is_read_back(items):
    for printed in (str(items), str(tuple(items)), str(np.array(items, object)), json.dumps(items)):
        assert parse_nested(printed) == items


@given(
    st.lists(st.sampled_from([*"[]{}(),'\" \\:1.a\n", "c(", "array(", "np.str_(", "...", "\\U", "None"]), max_size=12)
)
def test_any_cell_gives_a_list_a_dict_or_nothing(pieces):
    assert isinstance(parse_nested("".join(pieces)), list | dict | None)


@pytest.mark.parametrize("kind", TABLES)
def test_a_column_a_label(tmp_path, kind):
    frame = pd.DataFrame({"n": [4, 5, 6], "hot": [1, 1, 0], "wet": [True, False, False], "dry": [None, 1.0, 0.0]})
    result = read(TABLES[kind](tmp_path, frame), label=["hot", "wet", "dry"])
    assert result.features == [{"n": 4}, {"n": 5}, {"n": 6}]
    assert (result.labels, result.recipe.multilabel) == ([["hot", "wet"], ["dry", "hot"], []], True)
    assert read(TABLES[kind](tmp_path, frame[["n"]]), result.recipe, PREDICTING).features == result.features
    with pytest.raises(DataError, match="no column 'hot'"):
        read(TABLES[kind](tmp_path, frame[["n"]]), result.recipe)
    with pytest.raises(DataError, match="'-1' in the column 'hot' is not 0 or 1"):
        read(TABLES[kind](tmp_path, frame.assign(hot=[1, -1, 0])), result.recipe)


@pytest.mark.parametrize("kind", TABLES)
def test_a_vector_of_0_and_1(tmp_path, kind):
    frame = pd.DataFrame({"n": [4, 5, 6], "label": [[1.0, 0, 1], [0, 0, 0], [0, 1, 0]]})
    result = read(TABLES[kind](tmp_path, frame))
    assert (result.labels, result.recipe.multilabel) == ([["0", "2"], [], ["1"]], True)
    with pytest.raises(DataError, match="not a vector of 0 and 1 as long as"):
        read(TABLES[kind](tmp_path, frame.assign(label=[[1], [0], [1]])), result.recipe)
    assert read(TABLES[kind](tmp_path, frame.assign(label=[[0, 1], [1], [0]]))).labels == [["0", "1"], ["1"], ["0"]]


def test_vectors_beside_data_in_memory():
    vectors, frame = [[1, 1, 0], [1, 1, 0], [0, 0, 1]], pd.DataFrame({"n": [4, 5, 6]})
    result = read(MatrixSource(np.eye(3), vectors))
    assert result.labels == [["0", "1"], ["0", "1"], ["2"]]
    assert read(MatrixSource(np.eye(3), np.array(vectors)), result.recipe).labels == result.labels
    for labels in (vectors, np.array(vectors)):
        assert read(*as_sources(frame, Recipe(), labels)).labels == result.labels
    assert read(*as_sources(frame[:2], Recipe(), np.array(vectors[:2]))).labels == result.labels[:2]
    named = pd.DataFrame(vectors, columns=["a", "b", "c"])
    assert read(*as_sources(frame, Recipe(), named)).labels == [["a", "b"], ["a", "b"], ["c"]]


def test_codes_stay_apart_and_numbers_do_not(tmp_path):
    codes = ["493", "493.0", "493.00", "493.01"]
    assert column(tmp_path, codes).labels == [[code] for code in codes]
    assert column(tmp_path, ["{493.0,493.00}", "{493.01}"]).labels == [["493.0", "493.00"], ["493.01"]]
    assert column(tmp_path, ["1.0", "1.5", "2.0"]).labels == [["1"], ["1.5"], ["2"]]
    assert column(tmp_path, ["7", "7.0"], codes=True).labels == [["7"], ["7.0"]]
    assert [are_codes(cells.split()) for cells in ("1 1.0", "1.00 1.50", "1 1.5", "V45.0 3.0", "2.0 3 3.5")] == [
        *[False] * 3,
        *[True] * 2,
    ]
    with pytest.raises(DataError, match=r"'493' and '493\.0'.*--codes"):
        column(tmp_path, ["8"] * 1000 + codes)


@given(
    st.lists(st.lists(st.sampled_from([*"-+.01e :T", "True", "2024-01-02", "00:00"]), max_size=5).map("".join)),
    st.sampled_from([1, 2]),
)
def test_many_labels_are_spelt_as_each_is(labels, spelling):
    assert normal_labels(labels, None, spelling, False) == [normal_label(label, None, spelling) for label in labels]


@pytest.mark.parametrize("separator", [",", "; ", "|", " "])
def test_cells_that_join_labels_are_split(tmp_path, separator):
    labels = [f"<http://example.org/t{n}>" for n in range(4)]
    sets = [[label] for label in labels] + [[a, b] for a in labels for b in labels if a < b]
    cells = list(map(separator.join, sets))
    result = column(tmp_path, cells)
    assert (result.labels, result.recipe.multilabel, result.warnings) == (sets, True, [])
    assert column(tmp_path, cells, codes=True).labels == [[cell] for cell in cells]


def test_pairs_that_may_be_one_label_or_two_get_a_warning(tmp_path):
    cells = [f"{size},{colour}" for size in "SML" for colour in ("red", "blue", "grey")]
    result = column(tmp_path, cells)
    assert result.labels == [[cell] for cell in cells] and result.warnings[0].endswith("--label-sep ,")
    assert column(tmp_path, cells, label_sep=",").labels[0] == ["S", "red"]


@pytest.mark.parametrize("kind", TABLES)
def test_a_column_for_each_level_of_a_path(tmp_path, kind):
    frame = pd.DataFrame({"n": 5, "top": ["Home", "Home", "Toys"], "sub": ["Garden", None, "Kites"]})
    source = TABLES[kind](tmp_path, frame)
    with pytest.raises(DataError, match="--label-path ' > '"):
        read(source, label=["top", "sub"])
    result = read(source, label=["top", "sub"], label_path=" > ")
    assert (result.labels, result.recipe.multilabel) == ([["Home > Garden"], ["Home"], ["Toys > Kites"]], False)
    with pytest.raises(DataError, match="an empty level above a filled one"):
        read(TABLES[kind](tmp_path, frame.assign(top=[None, "Home", "Toys"])), result.recipe)


@pytest.mark.parametrize("kind", ["jsonl", "parquet", "pandas", "rows"])
def test_labels_in_a_list_of_objects(tmp_path, kind):
    frame = pd.DataFrame({"n": 5, "tags": [[{"name": "oak"}, {"name": "elm"}], [], [{"name": "oak"}]]})
    result = read(TABLES[kind](tmp_path, frame), label="tags.name")
    assert (result.labels, result.recipe.multilabel) == ([["elm", "oak"], [], ["oak"]], True)


def test_amounts_are_no_labels(tmp_path):
    amounts = [n + 0.25 for n in range(30)]
    with pytest.raises(UsageError, match=r"not amounts.*--codes"):
        column(tmp_path, amounts)
    assert column(tmp_path, amounts, codes=True).labels[1] == ["1.25"]
    assert column(tmp_path, [0.5, 1.5] * 15).labels[1] == ["1.5"]


def test_names_with_commas_and_spaces_get_none(tmp_path):
    assert not column(tmp_path, ["Home, Garden", "Toys", "very good", "good", "very bad", "bad"]).warnings


def test_a_released_recipe_keeps_its_spelling(tmp_path):
    stored = {"format": "csv", "label": "label", "columns": [["shop", "category"]]}
    path = save(tmp_path, "label,shop,Unnamed: 0\nTrue,3.0,7\n\"['a']\",2024-01-02T00:00:00,8\n")
    result = read(path, Recipe.from_json(stored))
    assert result.labels == [["True"], ["['a']"]]
    assert result.features == [{"shop=3.0": 1, "Unnamed: 0": 7}, {"shop=2024-01-02T00:00:00": 1, "Unnamed: 0": 8}]
    assert Recipe.from_json(result.recipe.to_json()) == result.recipe
