"""Small generated inputs, written to the current folder. Each is read with flags that lead to other kernels."""

from __future__ import annotations

import json
import random
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

_ROWS = 240


class Row(NamedTuple):
    label: int
    features: list[int]  # ascending: some that most rows have, some that follow the label, and one of its own
    ends_sequence: bool

    @property
    def words(self) -> str:
        return " ".join(f"Wörd{feature}" for feature in self.features)

    @property
    def tag(self) -> str:
        return ("O", "B-X", "I-X")[self.label]


def rows(labels: int) -> Iterator[Row]:
    draw = random.Random(0)
    for row in range(max(_ROWS, 2 * labels)):
        label = row % labels
        frequent = draw.sample(range(1, 9), 5)
        telling = [10 + (2 * label + draw.randrange(3)) for _ in range(2)]
        yield Row(label, sorted({*frequent, *telling, 10_000 + row}), row % 6 == 5)


def _entries(row: Row, value: str = "1") -> str:
    return " ".join(f"{feature}:{value}" for feature in row.features)


def _tagged(row: Row) -> str:
    return f"Wörd{row.features[-2]} P{row.features[0]} {row.tag}" + "\n" * row.ends_sequence


def _cells(row: Row) -> str:
    path, (size, kind) = f"c{row.label % 3}/d{row.label}", row.features[:2]
    return f"{path},{row.words} 漢字かな,{size / 4},k{kind},{row.label % 2 + 1}"


def _record(row: Row) -> str:
    fields = {"text": row.words, "vector": row.features[:3], "tags": row.words.split(), "size": row.features[0] / 4}
    return json.dumps({"label": [f"c{row.label}", f"d{row.features[0]}"], "code": row.features[1], **fields})


def _tokens(row: Row) -> str:
    return json.dumps({"tokens": row.words.split()[:3], "label": ["B-X", "I-X", row.tag]})


class Sample(NamedTuple):
    suffix: str
    labels: int
    line: Callable[[Row], str]
    flags: dict[str, Any]
    header: str = ""


_TABLE = "label,text,size,kind,weight\n"
_TEXT = {"label": "label", "text": "text"}
_TEMPLATES = {"words": "U0:%x[0,0]\nU1:%x[-1,1]/%x[0,1]\nB\n", "pairs": "U0:%x[0,0]\nU1:%x[0,1]\nB\nB1:%x[0,1]\n"}
_TEMPLATES["patterns"] = 'u:%X[0,0]\nu:%m[0,0,"..$"]\nu:%t[0,0,"\\d"]\nb\n'

# What the solvers are run on.
STORES = {
    "binary": Sample("svm", 2, lambda row: f"{row.label} {_entries(row)}", {}),
    "classes": Sample("csv", 20, _cells, _TEXT | {"label_path": "/", "weight": "weight"}, _TABLE),
    "wide": Sample("csv", 600, _cells, _TEXT | {"label_path": "/", "ignore": ["size", "weight"]}, _TABLE),
    "sets": Sample("svm", 40, lambda row: f"{row.label},{40 + row.features[0]} {_entries(row, '0.5')}", {}),
    "chain": Sample("conll", 3, _tagged, {"template": "words"}),
    "label-pairs": Sample("conll", 3, _tagged, {"template": "pairs"}),
}
SAMPLES = STORES | {
    "steps": STORES["sets"]._replace(flags={"values": "log", "normalize": "l2", "degree": 2, "bias": True}),
    "hashed": STORES["binary"]._replace(flags={"hash_bits": 6, "ignore": "1", "values": "binary"}),
    "large ids": Sample("svm", 2, lambda row: f"{row.label} {row.features[-2] << 20}:1", {}),
    "grams": Sample("csv", 5, _cells, _TEXT | {"ngrams": 3, "chars": "3-4", "category": "size"}, _TABLE),
    "words": Sample("csv", 5, _cells, {"ignore": ["text=wörd1", "size", "kind", "weight"]}, _TABLE),
    "records": Sample("jsonl", 5, _record, _TEXT | {"category": "code"}),
    "tokens": Sample("jsonl", 3, _tokens, {"label": "label", "sequences": True}),
    "built-in": Sample("conll", 3, _tagged, {"boundaries": True}),
    "patterns": Sample("conll", 3, _tagged, {"template": "patterns"}),
    "fasttext": Sample("txt", 5, lambda row: f"__label__{row.label} {row.words}", {"format": "fasttext", "ngrams": 2}),
    "vw": Sample("vw", 5, lambda row: f"{row.label + 1} 2 'tag|a {_entries(row, '2')} |b x", {"format": "vw"}),
    "crfsuite": Sample(
        "txt",
        3,
        lambda row: f"{row.tag}\tw={row.features[-2]}\tv:0.5" + "\n" * row.ends_sequence,
        {"format": "crfsuite"},
    ),
}


def write_sample(name: str) -> str:
    """The file's name."""
    sample = SAMPLES[name]
    path = Path(f"{name}.{sample.suffix}")
    path.write_text(sample.header + "".join(sample.line(row) + "\n" for row in rows(sample.labels)), "utf-8")
    if template := sample.flags.get("template"):
        Path(template).write_text(_TEMPLATES[template], "utf-8")
    return path.name
