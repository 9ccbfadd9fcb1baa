import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ooc_ingest.features.recipe import Recipe
from ooc_ingest.formats import Reading, read_batches
from ooc_ingest.formats.memory.one_row import OneRow
from ooc_ingest.formats.memory.sources import RowSource

TEXTS = st.text("aAb é,中", max_size=12)
CELLS = (
    st.none()
    | st.booleans()
    | st.sampled_from([0, 3, 2.5, -0.5, "3.0", " x ", "", "TRUE", "e\u0301", "2024-01-02T00:00"])
)
ROWS = st.fixed_dictionaries(
    {"text": TEXTS},
    optional={"note": TEXTS, "n": st.sampled_from([0, 1, 7.25]), "at": st.datetimes() | st.dates().map(str)}
    | dict.fromkeys(("town", "code", "new", "label", "key"), CELLS),
)
STEPS = st.fixed_dictionaries(
    {
        "text": st.sampled_from([["text"], ["text", "note"]]),
        "label": st.sampled_from([None, "label"]),
        "values": st.sampled_from(["raw", "log", "binary"]),
        "normalize": st.sampled_from([None, "l2"]),
        "chars": st.sampled_from([None, "2-3"]),
        "ngrams": st.integers(1, 2),
        "bias": st.booleans(),
        "spelling": st.integers(1, 3),
    }
)


def recipe_of(**flags):
    columns = [(name, "text") for name in flags["text"]] + [
        ("n", "number"),
        ("town", "category"),
        ("code", "code"),
        ("at", "time"),
    ]
    return Recipe("csv", id="key", columns=columns, **flags)


@settings(max_examples=200, deadline=None)
@given(ROWS, STEPS)
def test_a_row_has_the_readers_features(row, steps):
    recipe = recipe_of(**steps)
    if (direct := OneRow(recipe).features(row)) is not None:
        (batch,) = read_batches(RowSource([row]), recipe, Reading(labels_required=False))
        values = [1] * len(batch.columns) if batch.values is None else batch.values.tolist()
        expected = dict(zip(batch.keys[batch.columns].tolist(), values, strict=True))
        assert len(direct[0]) == len(expected)
        assert dict(zip(*(part.tolist() for part in direct), strict=True)) == pytest.approx(expected, rel=1e-6)


def test_plain_rows_are_taken_and_others_left_to_the_readers():
    reader = OneRow(recipe_of(text=["text"], label="label"))
    assert len(reader.features({"text": "a b", "key": 7})[0]) == 2
    assert len(reader.features({"text": "a b", "n": 2, "town": "x"})[0]) == 4
    for row in ({"body": "a"}, {"text": ["a"]}, {"text": "a", "n": "many"}, {"text": "a", "n": float("nan")}):
        assert reader.features(row) is None
