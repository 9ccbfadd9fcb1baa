"""Damaged files give rows or a message, and the same ones wherever reads end.

For a long run: NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR=$(mktemp -d) OOC_FUZZ_ROUNDS=5000 pytest this file.
"""

import os
import random

import pytest

from ooc_ingest.base.errors import OocError
from tests.ingest.formats.lines.test_conll import UNIVERSAL
from tests.ingest.formats.tables.reading import PREDICTING, read, save
from tests.ingest.formats.tables.test_ways_of_saving import CLEAN, FLAGS, TEMPLATE

PIECES = [
    *'\n\n\t\t  ""\',,;|#-.%[]{}:\\*?^$@019eEé𝐀İΣ\r\x0b\x85\u2028',
    "\n\n",
    "-DOCSTART-",
    "NaN",
    "1e999",
    "label",
    "null",
]
TABLE = {"text": "title", "ngrams": 2, "label_sep": "|"}
CASES = {
    "conll": (
        CLEAN["conll"],
        {"format": "conll", "template": TEMPLATE + '*:%M[@-1,0,"^\\u?.*e$"]%s[2,1]%t[1,0,"\\P"]'},
    ),
    "conll-u": (UNIVERSAL, {"format": "conll"}),
    "csv": (CLEAN["csv"], {"format": "csv", "weight": "price", **TABLE}),
    "tsv": (CLEAN["tsv"], {"format": "csv", **TABLE}),
    "jsonl": (CLEAN["jsonl"] + '{"label": [1], "v": [1, {"a": ["\\ud800\\u0000"]}]}', {"format": "jsonl", **TABLE}),
    "json": (CLEAN["json"], {"format": "json", **TABLE}),
    **{name: (CLEAN[name], FLAGS[name]) for name in ("r", "headerless", "lists", "tokens")},
}


def damaged(text, chance):
    for _ in range(chance.randint(1, 5)):
        at, other = chance.randint(0, len(text)), chance.randint(0, len(text))
        new = chance.choice([chance.choice(PIECES), chance.choice(PIECES), "", text[other : other + 20]])
        text = text[:at] + new + text[at + chance.choice([0, 0, 1, 4]) :]
    return text


def outcome(path, recipe, reading, flags):
    try:
        return read(path, recipe, reading, **flags)
    except OocError as error:
        return str(error)


@pytest.mark.parametrize("case", CASES)
def test_damaged_input(tmp_path, case):
    text, clean_flags = CASES[case]
    trained = read(save(tmp_path, text), **clean_flags).recipe
    chance, read_through = random.Random(case), 0
    for _ in range(int(os.environ.get("OOC_FUZZ_ROUNDS", 100))):
        flags = dict(clean_flags)
        if "template" in flags and chance.random() < 0.3:
            flags["template"] = damaged(flags["template"], chance)
        path = save(tmp_path, damaged(text, chance))
        recipe, reading = chance.choice([(None, {}), (None, {"skip_bad": 99}), (trained, PREDICTING)])
        whole = outcome(path, recipe, reading, flags)
        assert outcome(path, recipe, reading | {"batch_nonzeros": chance.randint(1, 30)}, flags) == whole
        read_through += not isinstance(whole, str)
    assert read_through
