"""Columns that are carried beside the features, and the families of the features' keys."""

import pandas as pd
import pytest

from ooc_ingest.features.families import families_of
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.formats import Reading, expand_inputs, read_batches, resolve_recipe
from tests.ingest.formats.tables.writers import TABLES

ROWS = [
    {"sku": "a1", "shop": "north", "label": "x", "price": 2.5, "city": "Oslo"},
    {"sku": "b2", "shop": "south", "label": "y", "price": 4, "city": "Rome"},
]


def batch_of(source, reading, **flags):
    sources = expand_inputs([source])
    recipe = resolve_recipe(Recipe(**flags), sources)
    (batch,) = read_batches(sources[0], recipe, reading)
    return recipe, batch


@pytest.mark.parametrize("kind", TABLES)
def test_key_and_split_by_are_carried_and_are_no_features(tmp_path, kind):
    reading = Reading(carried=("sku", "shop"))
    recipe, batch = batch_of(TABLES[kind](tmp_path, pd.DataFrame(ROWS)), reading, key="sku", split_by="shop")
    assert recipe.id == "sku"
    assert {name: [cells[0], cells[1]] for name, cells in batch.cells.items()} == {
        "sku": ["a1", "b2"],
        "shop": ["north", "south"],
    }
    assert sorted(batch.names[at] for at in range(len(batch.keys))) == ["city=Oslo", "city=Rome", "price"]


def test_each_feature_lies_in_the_family_of_its_column(tmp_path):
    recipe, batch = batch_of(TABLES["csv"](tmp_path, pd.DataFrame(ROWS)), Reading(), spelling=3)
    families = {family.column: family for family in families_of(recipe).values()}
    for at, key in enumerate(batch.keys.tolist()):
        family = families[batch.names[at].partition("=")[0]]
        assert family.first_key <= key < family.stop_key


def test_a_rows_hash_follows_its_content_and_not_its_format(tmp_path):
    base = {"sku": "a", "label": "x", "text": "red hat", "price": 2.5, "city": "Oslo", "w": 1}
    changes = [{}, {"sku": "b"}, {"label": "y"}, {"text": "red cap"}, {"price": 3}, {"city": None}, {"w": 2}]
    frame = pd.DataFrame([base | change for change in changes])
    recipe, first = batch_of(TABLES["csv"](tmp_path, frame), Reading(), key="sku", weight="w")
    hashes = first.cell_hashes.tolist()
    assert hashes[0] == hashes[1] and len(set(hashes)) == len(changes) - 1
    for write in TABLES.values():
        (batch,) = read_batches(*expand_inputs([write(tmp_path, frame.iloc[:, ::-1])]), recipe, Reading())
        assert batch.cell_hashes.tolist() == hashes


def test_only_wanted_rows_get_features(tmp_path):
    frame = pd.DataFrame({"sku": ["a", "b", "c"], "label": ["x", None, "y"], "text": ["one", "two", "three"]})
    asked = []

    def wanted(hashes, cells):
        asked.extend(cells["sku"][row] for row in range(len(hashes)))
        return [False, True]

    reading = Reading(carried=("sku",), wanted=wanted, skip_bad=1)
    _, batch = batch_of(TABLES["csv"](tmp_path, frame), reading, key="sku")
    assert (asked, batch.rows, batch.cells["sku"][0], batch.label_names) == (["a", "c"], 1, "c", ["y"])
    assert [batch.names[at] for at in range(len(batch.keys))] == ["text=three"]
