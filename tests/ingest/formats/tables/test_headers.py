"""Tables without a header, and R's."""

import pandas as pd
import pytest

from ooc_ingest.base.errors import DataError
from tests.ingest.formats.tables.reading import PREDICTING, read, save
from tests.ingest.formats.tables.writers import FILES

ROWS = [["cat", "Purrs, softly"], ["dog", "Barks"]]
FEATURES = [{"text=purrs": 1, "text=softly": 1}, {"text=barks": 1}]


@pytest.mark.parametrize("delimiter", [*"\t,;| ", "xlsx"])
def test_columns_names_a_table_without_a_header(tmp_path, delimiter):
    def saved(frame, header=False):
        if delimiter == "xlsx":
            frame.to_excel(tmp_path / "data", header=header, index=False, engine="openpyxl")
        else:
            frame.to_csv(tmp_path / "data", sep=delimiter, header=header, index=False)
        return tmp_path / "data"

    frame = pd.DataFrame(ROWS, columns=["label", "text"])
    result = read(saved(frame), columns="label,text", text="text")
    assert (result.features, result.labels, result.lines) == (FEATURES, [["cat"], ["dog"]], [1, 2])
    assert read(saved(frame, header=True), result.recipe).content == result.content
    for later in (frame, frame[["text"]]):
        for header in (False, True):
            assert read(saved(later, header), result.recipe, PREDICTING).features == FEATURES
    by_position = read(saved(frame), label="0", text="1")
    assert (by_position.features[1], by_position.labels) == ({"1=barks": 1}, result.labels)


def test_rows_of_numbers_are_not_taken_for_a_header(tmp_path):
    result = read(save(tmp_path, "1,0,2\n0,1,2\n"), label="0")
    assert (result.labels, result.features) == ([["1"], ["0"]], [{"2": 2}, {"1": 1, "2": 2}])
    assert read(save(tmp_path, "0,1,2\n7,1,5\n"), label="0").labels == [["7"]]  # as pandas names its columns
    assert read(save(tmp_path, "size,1\n5,a\n"), label="1").labels == [["a"]]


def test_a_nameless_column_is_left_out_and_a_wrong_count_is_named(tmp_path):
    assert read(save(tmp_path, "k1,a,5\n"), columns=",label,n").features == [{"n": 5}]
    with pytest.raises(DataError, match=r"line 1: .* has 3 cells, and --columns names 2"):
        read(save(tmp_path, "k1,a,5\n"), columns="label,n")


@pytest.mark.parametrize("kind", ["tsv", "xlsx"])
def test_a_header_under_other_names_is_no_row(tmp_path, kind):
    frame = pd.DataFrame({"Kind": ["a", "b"] * 6, "Saying": [f"so it goes {n}" for n in range(12)]})
    result = read(FILES[kind](tmp_path, frame), columns="label,text")
    assert result.labels == [["a"], ["b"]] * 6 and "'Kind'" in result.warnings[0]
    rare_first = save(tmp_path, "rare,so it goes\n" + "a,on and on\n" * 12)
    assert read(rare_first, columns="label,text").labels[0] == ["rare"]


@pytest.mark.parametrize(
    "saved",
    [
        '"label" "text" "n"\n"1" "a" "say \\"hi\\" now" 1.5\n"2" "b" "go" 2\n',
        '"label" "text" "n"\n"a" "say \\"hi\\" now" 1.5\n"b" "go" 2\n',
        '"label"\t"text"\t"n"\r\n"r1"\t"a"\t"say \\"hi\\" now"\t1.5\r\n"r2"\t"b"\t"go"\t2\r\n',
        "label\ttext\tn\n1\ta\tsay hi now\t1.5\n2\tb\tgo\t2\n",
        '"label";"text";"n"\n"1";"a";"say ""hi"" now";1,5\n"2";"b";"go";2\n',
        '"","label","text","n"\n"1","a","say ""hi"" now",1.5\n"2","b","go",2\n',
        'label,text,n\na,"say \\"hi\\", now",1.5\nb,"go\\\\",2\n',
        'label,text,n\na,"say ""hi"" now",1.5\nb,"go\\",2\n',
    ],
    ids=["write.table", "no row names", "tabs", "no quotes", "dec", "write.csv", "spark", "plain backslash"],
)
def test_what_r_and_spark_write(tmp_path, saved):
    result = read(save(tmp_path, saved), text="text")
    assert result.features == [{"text=say": 1, "text=hi": 1, "text=now": 1, "n": 1.5}, {"text=go": 1, "n": 2}]
    assert result.labels == [["a"], ["b"]]


def test_commas_that_were_not_quoted_are_not_row_names(tmp_path):
    with pytest.raises(DataError, match=r"line 2: .* has 3 cells"):
        read(save(tmp_path, "label,text\n1,yes, please\n2,no, thanks\n"), text="text")


def test_a_text_that_has_the_columns_name_is_no_header(tmp_path):
    recipe = read(save(tmp_path, "label,text\na,b\n"), text="text").recipe
    assert read(save(tmp_path, "text\nhello\ncall, text, or write\nbye\n"), recipe, PREDICTING).lines == [2, 3, 4]


def test_a_title_above_rows_without_a_header_is_never_passed_in_silence(tmp_path):
    recipe = read(save(tmp_path, "a,b\n"), columns="label,text", text="text").recipe
    for reading in ({}, PREDICTING):
        with pytest.raises(DataError, match="line 1: 'Sales' has 1 cells"):
            read(save(tmp_path, "Sales\n" + "a,b\n" * 3), recipe, reading)
    pd.DataFrame([["Sales", None], *ROWS]).to_excel(tmp_path / "d.xlsx", header=False, index=False)
    assert "If it is a title" in read(tmp_path / "d.xlsx", recipe).warnings[0]
