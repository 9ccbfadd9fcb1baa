import csv
import io

import pytest

from ooc_ingest.base.errors import DataError, UsageError
from ooc_ingest.formats import Reading
from tests.ingest.formats.lines.reading import batches_of, row, rows_of
from tests.ingest.formats.tables.reading import PREDICTING, read

TEXTS = ["Is my Crème too thin ?", "足球 a_b __init__"]


def test_labels_may_stand_anywhere(save):
    text = '__label__A __label__b Red hat\n\nred __label__1.0\tred\n"__label__b hat, ""old"""\n__label__b\n'
    assert rows_of(save(text)) == [
        row("A b", {"text=red": 1, "text=hat": 1}),
        row("1", {"text=red": 2}),
        row("b", {"text=hat": 1, "text=old": 1}),
        row("b", {}),
    ]


def test_lines_of_equal_length_are_not_conll(save):
    assert [read.labels for read in rows_of(save("__label__x a b\n__label__y c d\n\n"))] == [("x",), ("y",)]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_table_of_the_same_texts_has_the_same_features(save, encoding):
    table = io.StringIO()
    csv.writer(table).writerows([("label", "text"), *zip("xy", TEXTS, strict=True)])
    flags = {"ngrams": 2, "chars": "2-4"}
    lines = read(save(f"__label__x {TEXTS[0]}\r\n__label__y {TEXTS[1]}".encode(encoding)), **flags)
    assert lines.content == read(save(table.getvalue()), text="text", **flags).content
    assert lines.content == read(save(table.getvalue()), lines.recipe).content


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("just words", "no label"),
        ("__label__ a words", "no label"),
        ("__label__a,__label__b words", "middle of a word"),
    ],
)
def test_bad_rows(save, line, message):
    path = save(f"__label__a x\n{line}\n__label__b y\n")
    with pytest.raises(DataError, match=f"line 2: .*{message}"):
        rows_of(path)
    assert rows_of(path, Reading(skip_bad=1)) == [row("a", {"text=x": 1}), row("b", {"text=y": 1})]


def test_a_comma_after_a_label_is_reported(save):
    reading = Reading()
    batches_of(save("__label__a,good film\n"), reading)
    assert "comma" in reading.warnings[0]


def test_every_line_is_predicted(save):
    recipe = read(save("__label__a x\n")).recipe
    for size in (1, 1000):
        result = read(save("\nx y\n\n__label__a z\n__label__a\n\n \n"), recipe, PREDICTING | {"batch_nonzeros": size})
        assert result.features == [{}, {"text=x": 1, "text=y": 1}, {}, {"text=z": 1}, {}]
        assert result.echo == ["", "x y", "", "__label__a z", "__label__a"]


def test_a_sentence_is_not_a_header(save):
    recipe = read(save("__label__a x\n")).recipe
    assert read(save("call, text\nx\n"), recipe, PREDICTING).lines == [1, 2]


def test_one_text_is_not_several_columns(save):
    with pytest.raises(UsageError, match="one text"):
        rows_of(save("__label__a x\n"), text=["title", "body"])


def test_cooking(shared_data):
    lines = read(shared_data / "cooking/train.ft.txt.gz")
    assert (len(lines.labels), len({label for labels in lines.labels for label in labels})) == (12_404, 735)
