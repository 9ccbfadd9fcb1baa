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
