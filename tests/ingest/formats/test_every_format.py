"""One data set, written in each format, is one training problem."""

import json

import numpy as np
import pytest

from ooc.cli import ingest, train
from tests.ingest.formats.lines.reading import row, rows_of

RANDOM = np.random.default_rng(0)
WORDS = RANDOM.integers(0, 4, (60, 5))
VALUES = RANDOM.integers(-8, 9, (60, 5)) / 4
LABELS = [str(label) for label in (VALUES[:, :3] + WORDS[:, :3] + RANDOM.normal(size=(60, 3))).argmax(1)]
COLUMNS = [str(column) for column in range(1, 6)]


def pairs(values, separator):
    return separator.join(f"{name}:{value}" for name, value in zip(COLUMNS, values, strict=True))


def write_flat(path, format):
    rows = list(zip(LABELS, VALUES.tolist(), strict=True))
    records = [{"label": int(label), **dict(zip(COLUMNS, values, strict=True))} for label, values in rows]
    if format == "parquet":
        pytest.importorskip("pyarrow.parquet").write_table(
            pytest.importorskip("pyarrow").Table.from_pylist(records), path
        )
        return {"label": "label"}
    lines = {
        "libsvm": [f"+{label}.0 {pairs(values, ' ')}" for label, values in rows],
        "vw": [f"{label} 1 'tag |:2 {pairs(np.divide(values, 2), ' ')}" for label, values in rows],
        "csv": [",".join(records[0]), *(",".join(map(str, record.values())) for record in records)],
        "jsonl": map(json.dumps, records),
    }
    path.write_text("\n".join(lines[format]))
    return {"label": "label"} if format in ("csv", "jsonl") else {}


def write_sequences(path, format):
    def line(label, words):
        names = [f"U{column}={word}" for column, word in enumerate(words)]
        return {
            "libsvm": " ".join([label, *(f"{4 * column + word}:1" for column, word in enumerate(words))]),
            "vw": " ".join([label, "|", *names]),
            "crfsuite": "\t".join([label, *names]),
            "conll": " ".join([*map(str, words), label]),
        }[format]

    lines = [line(label, words) for label, words in zip(LABELS, WORDS, strict=True)]
    path.write_text("\n\n".join("\n".join(lines[start : start + 6]) for start in range(0, len(lines), 6)))
    if format != "conll":
        return {"sequences": None}
    template = path.with_name("template")
    template.write_text("".join(f"U{column}:%x[0,{column}]\n" for column in range(5)) + "B\n")
    return {"template": template}


@pytest.mark.parametrize("format", ["libsvm", "vw", "csv", "jsonl", "parquet"])
def test_the_same_rows(tmp_path, format):
    flags = write_flat(tmp_path / "input", format)
    assert rows_of(tmp_path / "input", **flags) == [
        row(label, {name: value for name, value in zip(COLUMNS, values, strict=True) if value})
        for label, values in zip(LABELS, VALUES, strict=True)
    ]


@pytest.mark.parametrize(
    ("write", "formats"),
    [
        (write_flat, ["libsvm", "vw", "csv", "jsonl", "parquet"]),
        (write_sequences, ["libsvm", "vw", "crfsuite", "conll"]),
    ],
)
def test_the_same_objective(tmp_path, capsys, write, formats):
    results = []
    for format in formats:
        data, store, model = (str(tmp_path / f"{format}-{part}") for part in ("data", "store", "model"))
        flags = write(tmp_path / f"{format}-data", format)
        words = [str(word) for flag, value in flags.items() for word in (f"--{flag}", value) if word]
        assert ingest.main([data, "-o", store, "--degree", "2", "--bias", "--memory", "8GB", *words]) == 0
        capsys.readouterr()
        assert (
            train.main([store, "-o", model, "--l1", "0.5", "--l2", "1", "--gap", "1e-7", "--memory", "8GB", "--json"])
            == 0
        )
        results.append(json.loads(capsys.readouterr().out))
    for result in results:
        assert result["nonzeros"] > 10
        assert result["parameters"] == results[0]["parameters"]
        assert result["objective"] == pytest.approx(results[0]["objective"], rel=1e-6)
