"""The product's promise: on data beyond the budget, each command and each method stays under it.

The peak is measured from outside. The input is three times the budget, and its rows alone would not fit in it.
"""

import shutil
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

from ooc_ingest.base.sizes import MB
from tests.methods.grid import each_case
from tools.bench.measure import Run
from tools.bench.session import Session, Settings

BUDGET = 256 * MB
LIMITS = {"memory": str(BUDGET), "threads": 2}
LABELS, BLOCK_ROWS, ROW_ENTRIES, FEATURES, SEQUENCE = 4, 1000, 400, 500, 4
# As ooc-train, but the engine takes the method that is named first.
TRAIN_WITH = """
import sys
from ooc import runtime
runtime.limit_blas_threads()
runtime.load_compiler()
from ooc.cli.train import main
from ooc.registry import METHODS
from ooc.training import engine
if sys.argv[1]:
    engine.choose_methods = lambda job: [METHODS[sys.argv[1]]()]
sys.exit(main(sys.argv[2:]))
"""
pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the watcher needs wait4")


class Large(NamedTuple):
    session: Session
    folder: Path
    labels: np.ndarray
    ingest: Run


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    folder = tmp_path_factory.mktemp("large")
    session = Session(Settings(folder, folder), folder, folder / "record.json")
    labels = write_rows(folder / "rows.svm")
    ingest = session.ooc("ingest", folder / "rows.svm", "-o", folder / "store", "--sequences", **LIMITS)
    yield Large(session, folder, labels, ingest)
    shutil.rmtree(folder)


def write_rows(path):
    """One generated block over and over, which is quick to make. Feature k + 1 marks label k. Returns the labels."""
    random = np.random.default_rng(0)
    labels = random.integers(LABELS, size=BLOCK_ROWS)
    lines = []
    for number, label in enumerate(labels, 1):
        noise = np.sort(random.choice(FEATURES, ROW_ENTRIES, replace=False)) + 1000
        lines.append(f"{label} {label + 1}:2.5" + "".join(f" {column}:0.01562500000000" for column in noise))
        lines += [""] * (number % SEQUENCE == 0)
    block = ("\n".join(lines) + "\n").encode()
    copies = 3 * BUDGET // len(block) + 1
    with path.open("wb") as file:
        file.writelines([block] * copies)
    return np.tile(labels, copies)


@each_case
def test_training_stays_under_the_cap(large, case):
    flags = [word for name, value in case.options.items() for word in (f"--{name}", value)]
    flags += ["--max-iter", 1] if case.method else ["--model", "logistic", "--max-iter", 1]
    command = sys.executable, "-c", TRAIN_WITH, case.method or "", large.folder / "store", "-o", large.folder / "model"
    run = large.session.run(*command, *flags, "--memory", BUDGET, "--threads", 2, "--force", "--json")
    assert run.summary["nonzeros"] > 0
    assert 64 * MB < run.peak_bytes <= BUDGET


def test_ingest_and_predict_stay_under_the_cap(large):
    session, folder, labels, ingest = large
    assert ingest.summary["rows"] == len(labels) and 8 * ingest.summary["nonzeros"] > BUDGET
    flags = "--model", "softmax", "--l1", 100, "--max-iter", 3
    session.ooc("train", folder / "store", "-o", folder / "flat", *flags, **LIMITS)
    predict = session.ooc("predict", folder / "flat", folder / "rows.svm", output=folder / "answers", **LIMITS)
    assert np.mean(np.array((folder / "answers").read_text().split(), int) == labels) > 0.9
    assert all(64 * MB < run.peak_bytes <= BUDGET for run in (ingest, predict))
