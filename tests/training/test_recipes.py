"""The files in configs/, and the quickstart's data."""

import json
import random
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from ooc.cli.common import parse_arguments
from tests.training.problems import COMMANDS, hidden_files, result_of
from tools.stdlib_functions import write_files

CONFIGS = Path(__file__).parents[2] / "configs"
TOPICS = ["billing", "delivery", "returns", "accounts"]


def export(path, seed, rows=400, shuffled=False):
    rng = random.Random(seed)
    labels = rng.choices(TOPICS, k=rows)
    texts = [
        " ".join([f"{label}{rng.randrange(4)}", *(f"word{rng.randrange(50)}" for _ in range(4))]) for label in labels
    ]
    if shuffled:
        rng.shuffle(labels)
    path.write_text("label,text\n" + "".join(f"{label},{text}\n" for label, text in zip(labels, texts, strict=True)))
    return path


def test_the_nightly_recipe_over_a_bad_week(tmp_path):
    job, incoming = tmp_path / "a job", tmp_path / "a job" / "incoming"
    incoming.mkdir(parents=True)
    for name in ("nightly.py", "nightly.toml"):
        shutil.copy(CONFIGS / name, job)
    model, log = job / "nightly.model", job / "nightly.log"

    def night():
        """Task Scheduler is given the Python that has no console."""
        python = Path(sys.executable).with_name("pythonw.exe") if sys.platform == "win32" else sys.executable
        return subprocess.call([python, job / "nightly.py"])

    def rows_trained_on():
        return result_of("inspect", model)["training"]["rows"]

    export(incoming / "mon.csv", 1)
    assert night() == 0, log.read_text("utf-8")
    assert "cold start" in log.read_text("utf-8")

    broken = export(incoming / "tue a.csv", 2)
    broken.write_text(broken.read_text()[:3000] + '\nbilling,"cut off')
    export(incoming / "tue b.csv", 3)
    assert night() == 1
    assert "tue a.csv, line" in log.read_text("utf-8") and rows_trained_on() == 800 and broken.exists()

    broken.unlink()
    before = model.read_bytes()
    export(incoming / "среда.csv", 4, shuffled=True)
    assert night() == 3
    assert model.read_bytes() == before and "среда.csv) disagree" in log.read_text("utf-8")
    assert "Refused" in (job / "report.html").read_text(encoding="utf-8")

    export(incoming / "tue a.csv", 2)
    shutil.copy(next((job / "done").glob("* mon.csv")), incoming / "mon again.csv")
    assert night() == 0, log.read_text("utf-8")
    assert "goes on without batch 3" in log.read_text("utf-8")
    assert not list(incoming.iterdir()) and hidden_files(job) == [".nightly.model.state"]
    assert result_of("eval", model, export(tmp_path / "test.csv", 9))["accuracy"] > 0.98


@pytest.mark.parametrize(
    "config", sorted(set(CONFIGS.glob("*.toml")) - {CONFIGS / "nightly.toml"}), ids=lambda p: p.stem
)
def test_a_task_config_names_real_flags_and_files(config, shared_data):
    ingest, train = (
        parse_arguments(COMMANDS[name].build_parser(), ["--config", config]) for name in ("ingest", "train")
    )
    assert train.store == ingest.output
    for file in filter(None, [*ingest.inputs, ingest.template, ingest.taxonomy]):
        assert (shared_data / file.removeprefix("data/")).is_file()


def test_the_quickstart_tests_on_functions_it_did_not_train_on(tmp_path):
    write_files(tmp_path)
    train, test, new = (
        [json.loads(line) for line in (tmp_path / f"{name}.jsonl").read_text().splitlines()]
        for name in ("train", "test", "new")
    )
    assert len(train) > 1000 and {"logging", "logging.handlers"} <= {row["module"] for row in train}
    assert not {row["source"] for row in train} & {row["source"] for row in test}
    assert new and all(list(row) == ["source"] for row in new)
