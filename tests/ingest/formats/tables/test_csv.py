import csv
import io

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ooc_ingest.base.errors import DataError, UsageError
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.formats import Reading, expand_inputs, resolve_recipe
from ooc_ingest.formats.tables import csv as csv_reader
from tests.ingest.features.test_text import plain_words
from tests.ingest.formats.tables.reading import PREDICTING, read, save


def table(tmp_path, content, **flags):
    return read(save(tmp_path, content), format="csv", **flags)


def test_text_numbers_categories_weights_and_labels(tmp_path):
    content = "id,title,price,country,zip,w,tags\n7,Red shoe,2.5,NL,01234,2,a|b\n8,,0,NA,99999,0.5,\n9,NA,NA,,,1,b\n"
    flags = {"label": "tags", "label_sep": "|", "text": "title", "weight": "w", "ignore": "id", "ngrams": 2}
    result = table(tmp_path, content, **flags)
    assert result.features == [
        {"title=red": 1, "title=shoe": 1, "title=red shoe": 1, "price": 2.5, "country=NL": 1, "zip=01234": 1},
        {"country=NA": 1, "zip=99999": 1},
        {"title=na": 1, "price=NA": 1},
    ]
    assert (result.labels, result.weights) == ([["a", "b"], [], ["b"]], [2, 0.5, 1])
    assert result.recipe.multilabel


def test_labels_that_look_missing_and_label_paths(tmp_path):
    assert table(tmp_path, "label,x\nNA,1\nnull,1\n1.0,1\n").labels == [["NA"], ["null"], ["1"]]
    assert table(tmp_path, "label,x\nHome>Garden ,1\n", label_path=" > ").labels == [["Home > Garden"]]


@given(
    st.lists(st.text('ab ,;\t"\né'), min_size=1, max_size=8),
    st.sampled_from(",;\t|"),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.integers(1, 40),
)
def test_what_the_csv_module_writes_is_read_back(tmp_path_factory, texts, delimiter, quoting, size):
    written = io.StringIO()
    rows = [["text", "n", "label"], *([text, number + 1, "x"] for number, text in enumerate(texts))]
    csv.writer(written, delimiter=delimiter, quoting=quoting).writerows(rows)
    result = table(tmp_path_factory.mktemp("csv"), written.getvalue(), text="text", reading={"batch_nonzeros": size})
    assert [set(row) for row in result.features] == [{"n", *(f"text={w}" for w in plain_words(t))} for t in texts]
    assert [row["n"] for row in result.features] == list(range(1, len(texts) + 1))


def test_quotes_in_plain_tsv_swallow_nothing(tmp_path):
    result = table(tmp_path, 'label\ttext\nx\t"open\ny\tshut"\nz\t"a" b\nw\t"never shut\nv\tc\n', text="text")
    assert result.labels == [["x"], ["y"], ["z"], ["w"], ["v"]]
    assert result.features[2] == {"text=a": 1, "text=b": 1}


@pytest.mark.parametrize(
    ("delimiter", "cells", "decimal", "values"),
    [
        (";", ["1,5", "1.234,5", "1.234", "-2"], None, [1.5, 1234.5, 1234, -2]),
        (";", ["1,234"], None, [1.234]),
        (";", ["1.5", "1.234"], None, [1.5, 1.234]),
        (";", ["1.234"], "comma", [1234]),
        ("\t", ["1.234"], None, [1.234]),
        ("\t", ["1,234"], "point", [1234]),
        ("\t", ["1,234", "0,5"], None, [1.234, 0.5]),
        (",", ['"1,234.50"', "$3", "12%", "$-1", " 1e3 ", "1 000"], None, [1234.5, 3, 0.12, -1, 1000, 1000]),
    ],
)
def test_numbers_as_spreadsheets_write_them(tmp_path, delimiter, cells, decimal, values):
    content = f"label{delimiter}n\n" + "".join(f"x{delimiter}{cell}\n" for cell in cells)
    assert table(tmp_path, content, decimal=decimal).features == [{"n": value} for value in values]


@pytest.mark.parametrize("content", ["label;n\nx;1.234\n", "label\tn\nx\t1,234\n", 'label,n\nx,"1,234"\n'])
def test_a_mark_that_could_be_either_names_the_flag(tmp_path, content):
    with pytest.raises(DataError, match=r"line 2: '1.234' in the column 'n' .* --decimal"):
        table(tmp_path, content)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("x,12 kg,1", "'12 kg' in the column 'n' is not a number.* --category"),
        ("x,NaN,1", "not a finite number"),
        ("x,-inf,1", "not a finite number"),
        ("x,1e39,1", "not a finite number"),
        ('x,"1,5",1', "no number with a decimal point"),
        ("x,1,-1", "the weight is"),
        ("x,1,", "the weight is"),
        (",1,1", "the label is empty"),
        ("x,1", "has 2 cells, and the header 3"),
        ("x,1,1,1", "has 4 cells, and the header 3"),
        ('x,"1,1', "is not closed"),
        ('x,"1"2,1', "followed by more text"),
    ],
)
def test_a_bad_row_is_named_and_can_be_skipped(tmp_path, row, message):
    content = f"label,n,w\na,0.5,1\n\n{row}\nb,2.5,1\n"
    with pytest.raises(DataError, match=f"data, line 4: .*{message}"):
        table(tmp_path, content, weight="w")
    result = table(tmp_path, content, weight="w", reading={"skip_bad": 1})
    assert (result.features, result.labels, result.lines) == ([{"n": 0.5}, {"n": 2.5}], [["a"], ["b"]], [2, 5])


def test_the_first_inputs_decimal_mark_holds_for_later_rows(tmp_path):
    recipe = table(tmp_path, "label\tn\nx\t2.500,00\n").recipe
    assert read(save(tmp_path, "n\n2.500\n"), recipe, PREDICTING).features == [{"n": 2500}]
    assert read(save(tmp_path, "label\tn\nx\t2.5\n"), recipe).features == [{"n": 2.5}]
    for doubtful in ("label\tn\nx\t2.500\nx\t9.99\n", "label,n\nx,2.500\n"):
        with pytest.raises(DataError, match=r"line 2: '2\.500' .* either of two numbers"):
            read(save(tmp_path, doubtful), recipe)
    assert read(save(tmp_path, "label,n\nx,2.500\nx,9.99\n"), recipe).features == [{"n": 2.5}, {"n": 9.99}]


def test_a_row_of_totals_is_no_example(tmp_path):
    with pytest.raises(DataError, match="line 4: the last row looks like a total"):
        table(tmp_path, "label,n,land\na,1,NL\nb,2,DE\nTotal,3,\n,,\n")
    assert table(tmp_path, "label,n\nTotal,1\nPartial,2\nTotal,3\n").labels == [["Total"], ["Partial"], ["Total"]]


def test_category_settles_a_column_of_mostly_numbers(tmp_path):
    result = table(tmp_path, "label,size\nx,38\nx,40\nx,XL\n", category="size")
    assert result.features == [{"size=38": 1}, {"size=40": 1}, {"size=XL": 1}]


@pytest.mark.parametrize(
    ("content", "flags", "error", "message"),
    [
        ("kind,x\na,1\n", {}, UsageError, "no column 'label'; it has 'kind', 'x'.*--label"),
        ("label,x\na,1\n", {"text": "title"}, UsageError, "no column 'title'.*--text"),
        ("label,x\na,1\n", {"text": "label"}, UsageError, "one use"),
        ("label,x,x\na,1,2\n", {}, DataError, "line 1: two columns are named 'x'"),
        ("label,,x\na,1,2\n", {}, DataError, "line 2: column 2 has no name"),
        ("label,old team\na,1\n", {"ignore": "old_team"}, UsageError, "no column 'old_team'; it has .*'old team'"),
        ("label,x\na" + "," * 600_000 + "\n", {}, DataError, "line 2: .*limit of 250,000 cells"),
        ("label,x\na," + "a " * 5000 + "\n", {"text": "x", "ngrams": 5000}, DataError, "line 2: .*limit of 8,388,608"),
    ],
    ids=range(8),
)
def test_a_table_that_cant_be_read_says_why(tmp_path, content, flags, error, message):
    with pytest.raises(error, match=message):
        table(tmp_path, content, **flags)


def test_later_files_are_matched_to_the_first_by_name(tmp_path):
    first = table(tmp_path, "label,size,Price,w\nx,XL,3,2\ny,S,4,1\nz,40,5,1\n", weight="w", normalize="l2")
    later = read(save(tmp_path, "PRICE;id;size\n5;77;40\n"), first.recipe, PREDICTING)
    assert (later.features, later.labels, later.echo) == (first.features[2:], [[]], ["5;77;40"])
    with pytest.raises(DataError, match="no column 'Price'"):
        read(save(tmp_path, "size,cost\n40,5\n"), first.recipe, PREDICTING)
    with pytest.raises(DataError, match="'id' that the first input lacked"):
        read(save(tmp_path, "label,size,Price,w,id\nx,S,1,1,7\n"), first.recipe)


def test_one_column_of_text_predicts(tmp_path):
    first = table(tmp_path, 'label,text\nx,"a, b"\nx,\n', text="text")
    assert read(save(tmp_path, 'text\na, b\n""\n'), first.recipe, PREDICTING).features == first.features


def test_the_lines_after_an_unclosed_quote_come_in_batches_of_the_usual_size(tmp_path):
    source = expand_inputs(save(tmp_path, 'label,n\na,1\na,"1\n' + "b,2\n" * 3000))[0]
    recipe, reading = resolve_recipe(Recipe(), [source]), Reading(skip_bad=1, batch_nonzeros=200)
    sizes = [batch.rows for batch in csv_reader.read(source, recipe, reading)]
    assert sum(sizes) == 3001 and max(sizes) < 200


def test_a_long_cell_leaves_the_limit_of_the_csv_module_alone(tmp_path):
    before = csv.field_size_limit(1000)
    try:
        assert table(tmp_path, 'label,x\na,"' + "b " * 100_000 + '"\n', text="x").features == [{"x=b": 100_000}]
        assert csv.field_size_limit() == 1000
    finally:
        csv.field_size_limit(before)
