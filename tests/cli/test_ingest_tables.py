"""Tables through the commands."""

import numpy as np
import pandas as pd

import ooc
from ooc.cli import evaluate, ingest
from tests.ingest.formats.tables.writers import FILES


def test_one_frame_scores_the_same_however_it_was_saved(tmp_path, capsys):
    random = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "text": random.choice(["Late again", "on time", None], 80),
            "shop": random.choice([3, 4, np.nan], 80),
            "day": pd.to_datetime(random.choice(["2023-05-06", "2023-05-07"], 80)),
            "price": random.normal(size=80).round(3),
        }
    )
    signs = frame.text == "on time", frame.shop == 3, frame.day.dt.day == 6, frame.price > 0, random.random(80) > 0.5
    frame["label"] = np.sum(signs, axis=0) > 2
    ooc.ingest(FILES["parquet"](tmp_path, frame), tmp_path / "store", text="text", category="shop")
    ooc.train(tmp_path / "store", tmp_path / "model", l2=0.1)
    scores = set()
    for write in FILES.values():
        assert evaluate.main([str(tmp_path / "model"), str(write(tmp_path, frame)), "--quiet"]) == 0
        output, errors = capsys.readouterr()
        assert not errors
        scores.add(tuple(line for line in output.splitlines() if "accuracy" in line or "loss" in line))
    ((accuracy, *_),) = scores
    assert 0.75 < float(accuracy.split()[-1]) < 1


def test_ingest_says_how_it_read_a_table(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "d.csv").write_text(
        "Unnamed: 0,key,kind,note,n,town\n0,k1,b,x,1,NL\n1,k2,\x1b[2J,y,2,DE\n2,k3,b,z,3,NL\n"
    )
    assert ingest.main(["d.csv", "-o", "d.store", "--label", "kind", "--text", "note", "--id", "key"]) == 0
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert lines[1:8] == [
        "label: 'kind'",
        "text: 'note'",
        "numbers: 'n'",
        "categories: 'town'",
        "id: 'key'",
        "left out as row names: 'Unnamed: 0'",
        "commonest labels: 'b' (2), '\\x1b[2J' (1)",
    ]
    assert lines[-1] == "Next: ooc-train d.store -o d.model"


def test_a_column_that_gives_the_label_away_is_named(tmp_path, capsys):
    random = np.random.default_rng(0)
    label = np.sort(random.integers(0, 3, 300))
    noisy = np.where(random.random(300) < 0.8, label, 0)
    columns = {"label": label, "team": [f"t{n}" for n in label], "fee": label + random.random(300)}
    columns |= {"town": [f"t{n}" for n in noisy], "age": random.normal(label), "zero": 0, "same": "x"}
    assert ingest.main([str(FILES["csv"](tmp_path, pd.DataFrame(columns))), "-o", str(tmp_path / "s")]) == 0
    assert "gives the label away: 'fee', 'team'. " in capsys.readouterr().out


def test_the_flags_of_a_table_repeat_under_append(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for day, row in enumerate(["hat,1,0", "cap,1,1", "bag,0,1"]):
        (tmp_path / "d.csv").write_text(row + "\n")
        flags = "--columns text,hot,wet --label hot --label wet --text text" * (day < 2)
        assert ingest.main(f"d.csv -o s --append {flags}".split()) == 0
    assert "'hot' (2), 'wet' (2)" in capsys.readouterr().out.splitlines()[-3]
