"""Small learnable problems as files, and the commands run in this process."""

import contextlib
import io
import json
from typing import NamedTuple

import numpy as np

from ooc.cli import evaluate, ingest, inspect, predict, train
from ooc.model.saved import load_model
from ooc_ingest.base.progress import Progress

COMMANDS = {"ingest": ingest, "train": train, "eval": evaluate, "predict": predict, "inspect": inspect}


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


def run(command, *arguments):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = COMMANDS[command].main([*map(str, arguments), "--memory", "8GB"])
    return Outcome(status, out.getvalue(), err.getvalue())


def result_of(command, *arguments):
    outcome = run(command, *arguments, "--json")
    assert outcome.status == 0, outcome.err
    return json.loads(outcome.out)


def weights_of(model):
    outcome = run("inspect", model, "--weights")
    assert outcome.status == 0, outcome.err
    return [json.loads(line) for line in outcome.out.splitlines()]


def content_of(path):
    """A model's header and weights, every checksum checked."""
    with load_model(path) as model:
        blocks = [[array.tolist() for array in vars(block).values()] for block in model.blocks()]
        return model.header.to_json(), blocks


def sample(seed, rows=200, labels=4, features=24):
    """Rows of quarter-integers, which float32 holds exactly. Label k's mark is feature k, and is often missing."""
    rng = np.random.default_rng(seed)
    y = rng.integers(labels, size=rows)
    x = (rng.random((rows, features)) < 0.15) * rng.integers(1, 9, (rows, features)) / 4
    x[np.arange(rows), y] += 2.0 * (rng.random(rows) < 0.8)
    return x * (1 + np.arange(features) % 3), y


def write_libsvm(path, x, labels, sequence_length=None):
    """Column j has the id j + 1."""
    lines = []
    for number, (row, label) in enumerate(zip(x, labels, strict=True), 1):
        lines.append(" ".join([str(label), *(f"{j + 1}:{row[j]}" for j in np.flatnonzero(row))]) + "\n")
        if sequence_length and number % sequence_length == 0:
            lines.append("\n")
    path.write_text("".join(lines))
    return path


def make_store(folder, seed=0, **shape):
    result_of(
        "ingest", write_libsvm(folder / f"{seed}.svm", *sample(seed, **shape)), "-o", folder / "store", "--append"
    )
    return folder / "store"


def hidden_files(folder):
    return sorted(path.name for path in folder.glob(".*"))


class AtIteration(Progress):
    """Calls `action` in the middle of training, once, and keeps what the run says."""

    def __init__(self, number=0, action=None, stage="Training"):
        self.number, self.action, self.stage, self.said = number, action, stage, []

    def note(self, text):
        self.said.append(text)

    warn = note

    def update(self, stage, done, total, unit, detail=""):
        if stage == self.stage and unit == "iterations" and done >= self.number and self.action:
            action, self.action = self.action, None
            action()
