"""At prediction every row comes out, in its place, with its id, and from a pipe as soon as it is there."""

import os
import threading

import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from ooc_ingest.base.errors import DataError, UsageError
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.formats import Reading, expand_inputs, read_batches
from ooc_ingest.formats.memory.sources import FrameSource, RowSource
from tests.ingest.features.test_text import plain_words
from tests.ingest.formats.tables.reading import PREDICTING, read, save
from tests.ingest.formats.tables.writers import TABLES


def recipe_of(*names, **flags):
    kinds = {"text": "text", "n": "number", "town": "category"}
    return Recipe("csv", label="label", text="text", columns=[(name, kinds[name]) for name in names], **flags)


CELLS = {
    "text": st.none() | st.text('ab ,;\t"\n', max_size=5),
    "n": st.none() | st.integers(1, 3),
    "town": st.none() | st.sampled_from(["x", "y, z"]),
}


@pytest.mark.parametrize("kind", TABLES)
@settings(max_examples=20)
@given(st.lists(st.fixed_dictionaries(CELLS), min_size=1, max_size=6), st.integers(1, 3), st.sampled_from([5, 1 << 19]))
def test_the_answers_line_up_with_the_rows(tmp_path_factory, kind, rows, width, size):
    names = list(CELLS)[:width]
    # With tabs too, a cell's lines can pass for rows, which gets a warning.
    assume(kind != "tsv" or not any({"\t", "\n"} <= set(row["text"] or "") for row in rows))
    source = TABLES[kind](tmp_path_factory.mktemp("rows"), pd.DataFrame(rows)[names])
    found = read(source, recipe_of(*names), PREDICTING | {"batch_nonzeros": size}).features
    expected = [
        {f"text={word}" for word in plain_words(row["text"] or "")}
        | ({"n"} if row["n"] and width > 1 else set())
        | ({f"town={row['town']}"} if row["town"] and width > 2 else set())
        for row in rows
    ]
    assert list(map(set, found)) == expected


@pytest.mark.parametrize("size", [1, 3, 1 << 19])
def test_empty_lines(tmp_path, size):
    def predicted(text, *names):
        return read(save(tmp_path, text), recipe_of(*names), PREDICTING | {"batch_nonzeros": size})

    result = predicted("text\n\na\n \n\nb\n\n\n", "text")
    assert (result.features, result.lines) == ([{}, {"text=a": 1}, {}, {}, {"text=b": 1}], [2, 3, 4, 5, 6])
    assert not result.warnings
    result = predicted("text,n\na,1\n,\nb,2\n\n", "text", "n")
    assert (result.lines, result.warnings) == ([2, 3, 4], [])
    for text, lines, doubtful in [
        ("text,n\na,1\n\n\nb,2\n", [2, 5], 3),
        ("text,n\na,1\ntext,n\nb,2\n", [2, 4], 3),
        ("text,n\na,1\n,\n,\n", [2, 3, 4], 3),
        ('n\ttext\n1\t"a\n2\tb"\n', [2, 3], 2),
        ('{"text": "a"}\n\n{}\n\n', [1, 3], 2),
    ]:
        result = predicted(text, "text", "n")
        assert result.lines == lines and [f"line {doubtful}: " in warning for warning in result.warnings] == [True]


@pytest.mark.parametrize("kind", TABLES)
def test_an_id_is_carried_and_is_no_feature(tmp_path, kind):
    ids = ["007", "1.0", ' a, "b" ', "", "TRUE"]
    frame = pd.DataFrame({"text": "a", "Key": ids, "label": "x"})
    trained = read(TABLES[kind](tmp_path, frame), text="text", id="Key")
    for recipe in (trained.recipe, recipe_of("text", normalize="l2")):
        result = read(TABLES[kind](tmp_path, frame), recipe, PREDICTING | {"id": "Key"})
        assert (result.ids, result.features, trained.features) == (ids, [{"text=a": 1}] * 5, result.features)
    bare = TABLES[kind](tmp_path, frame[["text"]])
    assert "no column 'Key'" in read(bare, trained.recipe, PREDICTING | {"id": "Key"}).warnings[0]
    with pytest.raises(UsageError, match=r"no column 'other'.*--id"):
        read(bare, trained.recipe, PREDICTING | {"id": "other"})


def test_ids_that_are_numbers_nested_or_an_index(tmp_path):
    path = save(tmp_path, "".join(f'{{"text": "a", "k": {{"id": {key}}}}}\n' for key in ("1.10", "1e3", 2**70, "null")))
    assert read(path, recipe_of("text"), PREDICTING | {"id": "k.id"}).ids == ["1.10", "1e3", str(2**70), ""]
    frame = pd.DataFrame({"text": "a", "k": [2**60 + 1, 5]}).set_index("k")
    for source in (FrameSource(frame), TABLES["parquet"](tmp_path, frame)):
        assert read(source, recipe_of("text"), PREDICTING | {"id": "k"}).ids == [str(2**60 + 1), "5"]


@pytest.mark.parametrize(
    "writes",
    [
        ["text\na\n", "\n", '"b\nb" \n'],
        ['n\ttext\n1\t"a" a\n', "\t\n", "2\tb\n"],
        ['{"text": "a"}\n', "{}\n", '{"text": "b"}\n'],
        ['[{"text": "a"}\n', ",{}\n", ',{"text": "b"}]\n'],
    ],
    ids=["one column", "tsv", "jsonl", "json"],
)
def test_a_pipes_rows_come_as_they_are_written(tmp_path, writes):
    os.mkfifo(tmp_path / "pipe")
    pipe = os.open(tmp_path / "pipe", os.O_RDWR)
    gave_up = threading.Timer(20, os.close, [pipe])  # a reader that waits for more then sees the end
    gave_up.start()
    batches = read_batches(
        *expand_inputs(tmp_path / "pipe"), recipe_of("text"), Reading(labels_required=False, live=True)
    )
    try:
        for text, word in zip(writes, ["text=a", None, "text=b"], strict=True):
            os.write(pipe, text.encode())
            batch = next(batches)
            assert gave_up.is_alive() and batch.rows == 1
            assert [name for column in batch.columns if (name := batch.names[column])[5:].isalpha()] == [word] * bool(
                word
            )
    finally:
        gave_up.cancel()
    os.close(pipe)
    assert not list(batches)


def test_rows_from_python_that_lack_the_text_column():
    with pytest.raises(DataError, match="the rows have no column 'text'; they have 'body'"):
        read(RowSource([{"body": "a"}]), recipe_of("text"), PREDICTING)
    assert read(RowSource([{"n": 1}, {"text": "a"}]), recipe_of("text"), PREDICTING).features == [
        {"n": 1},
        {"text=a": 1},
    ]
    assert read(RowSource([{}]), recipe_of("text"), PREDICTING).features == [{}]


def test_the_first_rows_categories_are_counted(tmp_path):
    reading = Reading(labels_required=False, batch_nonzeros=999)
    path = save(tmp_path, "text,town\n" + "a,3.0\nb,Oslo\n" * 600)
    assert sum(batch.rows for batch in read_batches(*expand_inputs(path), recipe_of("text", "town"), reading)) == 1200
    assert reading.categories == {"town": {"3": 500, "Oslo": 500}}
