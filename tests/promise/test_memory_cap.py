"""The product's promise: on data three times the budget, each command stays under it, as measured from outside."""

import shutil
import sys

import numpy as np
import pytest

from ooc_ingest.base.sizes import MB
from tools.bench.session import Session, Settings

BUDGET = 256 * MB
LABELS, BLOCK_ROWS, ROW_ENTRIES, FEATURES = 4, 1000, 400, 500
pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the watcher needs wait4")


@pytest.fixture
def session(tmp_path):
    yield Session(Settings(tmp_path, tmp_path), tmp_path, tmp_path / "record.json")
    shutil.rmtree(tmp_path)


def write_rows(path):
    """One generated block over and over, which is quick to make. Feature k + 1 marks label k. Returns the labels."""
    random = np.random.default_rng(0)
    labels = random.integers(LABELS, size=BLOCK_ROWS)
    noise = (np.sort(random.choice(FEATURES, ROW_ENTRIES, replace=False)) + 1000 for _ in labels)
    lines = (
        f"{label} {label + 1}:500" + "".join(map(" {}:.5".format, ids))
        for label, ids in zip(labels, noise, strict=True)
    )
    block = ("\n".join(lines) + "\n").encode()
    copies = 3 * BUDGET // len(block) + 1
    with path.open("wb") as file:
        file.writelines([block] * copies)
    return np.tile(labels, copies)


def test_ingest_train_and_predict_stay_under_the_cap(session, tmp_path):
    rows, store, model, answers = (tmp_path / name for name in ("rows.svm", "store", "model", "answers"))
    labels, limits = write_rows(rows), {"memory": str(BUDGET), "threads": 2}
    ingest = session.ooc("ingest", rows, "-o", store, **limits)
    assert ingest.summary["rows"] == len(labels) and ingest.summary["store_bytes"] > 3 * BUDGET
    train = session.ooc("train", store, "-o", model, "--l1", 100, "--max-iter", 3, **limits)
    assert train.summary["bytes_read"] > 3 * BUDGET
    predict = session.ooc("predict", model, rows, output=answers, **limits)
    assert np.mean(np.array(answers.read_text().split(), int) == labels) > 0.9
    peaks = [run.peak_bytes for run in (ingest, train, predict)]
    assert min(peaks) > 64 * MB and max(peaks) <= BUDGET
