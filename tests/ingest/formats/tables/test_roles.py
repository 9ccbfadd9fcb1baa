"""Each column's role, where no flag gives it."""

import numpy as np
import pandas as pd
import pytest

from ooc_ingest.formats.tables.roles import infer_role
from tests.ingest.formats.tables.reading import read, save
from tests.ingest.formats.tables.writers import TABLES

RANDOM = np.random.default_rng(0)
WORDS = ["late", "parcel", "refund", "card", "login", "help", "again", "thanks", "order", "today"]
ROWS = 2000


def phrases(words, count=ROWS):
    return [" ".join(RANDOM.choice(WORDS, words)) for _ in range(count)]


def drawn(values):
    """As popular things are: a few often, and most rarely."""
    return np.asarray(values)[RANDOM.zipf(1.3, ROWS) % len(values)]


COLUMNS = {
    "text": {
        "review_text": ["fine"] * ROWS,
        "short": phrases(3, 60),
        "titles": drawn(phrases(3, 80)),
        "few_rows": phrases(5, 4),
        "from_templates": drawn(phrases(12, 30)),
        "chinese": ["".join(map(chr, RANDOM.integers(0x4E00, 0x5000, 14))) for _ in range(50)],
    },
    "category": {
        "town": drawn(["New York", "Oslo", "Rio de Janeiro", "北京", "San Juan"]),
        "manager": drawn(RANDOM.integers(10_000, 300_000, 400)),
        "ShopID": RANDOM.integers(1, 9, ROWS),
        "customer": [f"c{n}" for n in RANDOM.integers(0, 50_000, ROWS)],
    },
    "number": {
        "age": RANDOM.integers(17, 90, ROWS),
        "year": RANDOM.integers(1950, 2025, ROWS),
        "visits": np.minimum(RANDOM.zipf(1.5, ROWS), 10**6),
        "wage": RANDOM.lognormal(10, 1, ROWS).astype(int),
        "rent": drawn(RANDOM.integers(10, 90, 50) * 50),
        "gain": drawn(RANDOM.integers(500, 20_000, 60)) * (RANDOM.random(ROWS) < 0.1),
        "paid": RANDOM.integers(0, 2, ROWS),
        "seconds": 1_700_000_000 + np.cumsum(RANDOM.integers(1, 9000, ROWS)),
    },
    "ignored": {
        "row": np.arange(1001, 1013),
        "shuffled": RANDOM.permutation(3 * ROWS)[:ROWS],
        "order_id": RANDOM.integers(0, 10**12, ROWS),
        "email": [f"user{n}@example.org" for n in range(12)],
    },
}


@pytest.mark.parametrize(("role", "name"), [(role, name) for role, columns in COLUMNS.items() for name in columns])
def test_a_column_has_the_same_role_typed_and_written(role, name):
    cells = np.asarray(COLUMNS[role][name]).tolist()
    assert infer_role(name, cells, typed=True) == infer_role(name, list(map(str, cells)), typed=False) == role


@pytest.mark.parametrize("kind", TABLES)
def test_every_kind_of_table_infers_roles_and_flags_overrule_them(tmp_path, kind):
    frame = pd.DataFrame({"label": "a", "body": phrases(6, 12), "row": range(500, 512), "shop_id": [7, 8] * 6})
    source = TABLES[kind](tmp_path, frame)
    result = read(source)
    assert result.recipe.text == ("body",)
    assert {name for name in result.features[0] if not name.startswith("body=")} == {"shop_id=7"}
    flagged = read(source, number=["row", "shop_id"], category="body")
    assert flagged.features[0] == {"row": 500, "shop_id": 7, f"body={frame.body[0]}": 1}


@pytest.mark.parametrize("kind", TABLES)
def test_a_table_of_label_and_text_needs_no_flag(tmp_path, kind):
    frame = pd.DataFrame({"label": ["a", "b"], "text": ["Hello", "bye now"]})
    assert read(TABLES[kind](tmp_path, frame)).features == [{"text=hello": 1}, {"text=bye": 1, "text=now": 1}]


def test_the_only_feature_is_never_left_out(tmp_path):
    names = read(save(tmp_path, "label,name\n" + "".join(f"a,name{n}\n" for n in range(12))))
    assert names.recipe.text == ("name",)
    assert read(save(tmp_path, "label,x\n" + "".join(f"a,{n}\n" for n in range(12)))).features[3] == {"x": 3}
