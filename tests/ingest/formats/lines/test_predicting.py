"""What prediction asks of the line readers: a row for each row, ids, and pipes that are answered as they are fed."""

import os
import sys
import threading
from dataclasses import replace

import pytest

from ooc_ingest.base.errors import UsageError
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.formats import Reading, expand_inputs, read_batches, resolve_recipe
from tests.ingest.formats.lines.reading import plain

ROWS = {
    "libsvm": "a 1:1\n",
    "vw": "a | é\n",
    "fasttext": "__label__a é\n",
    "conll": "é a\nb a\n\n",
    "crfsuite": "a\tw=é\n\n",
}


def recipe_of(save, format, **flags):
    return resolve_recipe(Recipe(format=format, **flags), expand_inputs(save(ROWS[format].encode("utf-8-sig"))))


def predicted(save, recipe, text, **options):
    reading = Reading(labels_required=False, **options)
    return list(read_batches(*expand_inputs(save(text)), recipe, reading)), reading.warnings


@pytest.mark.parametrize("format", ROWS)
@pytest.mark.parametrize(("encoding", "line_end"), [(None, "\n"), ("cp1252", "\r\n")])
def test_a_pipe_is_answered_as_it_is_fed(save, monkeypatch, format, encoding, line_end):
    recipe = recipe_of(save, format, encoding=encoding)
    expected = plain(predicted(save, recipe, ROWS[format].encode(encoding or "utf-8"))[0])
    out, into = os.pipe()
    with open(out) as stdin, open(into, "wb", buffering=0) as writer:
        monkeypatch.setattr(sys, "stdin", stdin)
        rescue = threading.Timer(60, writer.close)  # a reader that waits for more fails, and doesn't hang
        rescue.start()
        sources = expand_inputs("-")
        batches = read_batches(sources[0], resolve_recipe(recipe, sources), Reading(labels_required=False, live=True))
        try:
            for _ in range(3):
                writer.write(ROWS[format].replace("\n", line_end).encode(encoding or "utf-8"))
                assert plain([next(batches)]) == expected
                assert not writer.closed
        finally:
            rescue.cancel()
        writer.write(b"\n")
        writer.close()
        assert list(batches) == []


def test_a_fast_pipe_gives_large_batches(save, monkeypatch):
    with open(save(ROWS["libsvm"] * 50_000)) as stdin:
        monkeypatch.setattr(sys, "stdin", stdin)
        batches = read_batches(*expand_inputs("-"), Recipe(format="libsvm"), Reading(labels_required=False, live=True))
        assert [batch.rows for batch in batches] == [50_000]


@pytest.mark.parametrize("size", [1, 1000])
@pytest.mark.parametrize(
    ("format", "text", "lines", "warning"),
    [
        ("libsvm", "1:1\n\n2:1\n\n\n", [1, 2, 3], "line 2 is empty, and is answered"),
        ("libsvm", "\n1:1\n", [1, 2], "line 1 is empty, and is answered"),
        ("libsvm", "3 5 2\na 1:1\n \n2:1\n", [2, 3, 4], "line 3 is empty, and is answered"),
        ("libsvm", "a 1:1\n\nb\n\n", [1, 3], "line 2 is empty, and gets no answer"),
        ("vw", "| a\n|\n\n| b\n\n", [1, 2, 4], "line 3 is empty, and gets no answer"),
        ("crfsuite", "\tw=a\n\t\n\tw=b\n\n?\n", [1, 3, 5], "line 2 holds only blanks"),
    ],
)
def test_an_empty_line_is_a_row_or_is_reported(save, format, text, lines, warning, size):
    batches, warnings = predicted(save, recipe_of(save, format), text, batch_nonzeros=size)
    assert [line for batch in batches for line in batch.lines] == lines
    assert [warning in given for given in warnings] == [True]


def test_a_released_model_passes_over_empty_lines(save):
    batches, warnings = predicted(save, replace(recipe_of(save, "libsvm"), spelling=1), "1:1\n\n2:1\n")
    assert batches[0].lines.tolist() == [1, 3]
    assert "line 2" in warnings[0]


def test_vw_tags_are_ids(save):
    (batch,), _ = predicted(save, recipe_of(save, "vw"), "'007| a\n| b\n1 2 'é |a b\n1 t|c\n", id="tag")
    assert [batch.ids[row] for row in range(batch.rows)] == ["007", "", "é", "t"]
    for format, column in (("vw", "name"), ("libsvm", "tag")):
        with pytest.raises(UsageError, match=f"--id {column} names nothing"):
            predicted(save, recipe_of(save, format), ROWS[format], id=column)


@pytest.mark.parametrize(
    ("format", "item"), [("conll", "w {}"), ("crfsuite", "{}\tw"), ("libsvm", "{} 1:1"), ("vw", "{} | w")]
)
def test_tags_that_are_left_open_come_through(save, format, item):
    batches, _ = predicted(save, recipe_of(save, format, sequences=True), "\n".join(map(item.format, "a?_")))
    assert [read.labels for read in plain(batches)] == [("a",), ("?",), ("_",)]
