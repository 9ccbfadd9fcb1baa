"""The rows of the grid: every registered method, with a problem that it accepts, and --auto."""

import contextlib
import itertools
from typing import NamedTuple
from unittest import mock

import numpy as np
import pytest

import ooc
from ooc.methods.base import Request, all_methods
from ooc.penalties.base import Penalty
from ooc.registry import LABEL_TREE, METHODS

LABELS = 20  # two blocks of labels, and two levels of a tree
SEQUENCE = 4
ROOMY = {"memory": 8 << 30, "threads": 1}


class Case(NamedTuple):
    method: str | None  # None leaves the choice to --auto
    options: dict

    @property
    def is_chain(self):
        return self.options.get("model") == "chain"

    def chosen(self):
        """Within this, the engine takes the method, however slow it would think it."""
        if self.method is None:
            return contextlib.nullcontext()
        return mock.patch("ooc.training.engine.choose_methods", lambda job: [METHODS[self.method]()])

    def train(self, store, model, **options):
        with self.chosen():
            return ooc.train(store, model, **ROOMY | self.options | options)


def _case_of(method):
    for model, penalty in itertools.product(("logistic", "softmax", "chain", LABEL_TREE), ({"l1": 0.3}, {"l2": 0.5})):
        if method.refusal(Request(model, Penalty(**penalty), LABELS, intercept=False, on_workers=False)) is None:
            return Case(method.name, {"model": model, "solver": method.solver, **penalty})
    raise AssertionError(f"the grid has no problem that {method.name} accepts")


METHOD_CASES = [_case_of(method) for method in all_methods()]
each_method = pytest.mark.parametrize("case", METHOD_CASES, ids=lambda case: case.method)
each_case = pytest.mark.parametrize("case", [*METHOD_CASES, Case(None, {})], ids=lambda case: case.method or "auto")


def sequences(count=100, seed=0):
    """Lines without their weights, as (label, features), in sequences. Most rows have their label's own word."""
    random = np.random.default_rng(seed)
    labels = random.permutation(np.arange(count * SEQUENCE) % LABELS)
    rows = []
    for label in labels.tolist():
        words = {f"w{word}" for word in random.zipf(1.4, 4) % 90}
        words.add(f"own{label if random.random() < 0.85 else random.integers(LABELS)}")
        rows.append((f"c{label:02}", " ".join(sorted(words))))
    return [rows[first : first + SEQUENCE] for first in range(0, len(rows), SEQUENCE)]


def make_store(path, case, data, weights=None):
    lines = []
    for sequence, weight in zip(data, weights or [1] * len(data), strict=True):
        lines += [f"{label} {weight} | {words}\n" for label, words in sequence] + ["\n"] * case.is_chain
    path.with_suffix(".vw").write_text("".join(lines))
    ooc.ingest(path.with_suffix(".vw"), path, format="vw", sequences=case.is_chain, **ROOMY)
    return path


def answers(model, store):
    """The labels that a model gives to the rows that a store was made from."""
    with ooc.load(model) as loaded:
        return np.array(loaded.predict(store.with_suffix(".vw"))).ravel()


def accuracy(model, store):
    truth = [line.split()[0] for line in store.with_suffix(".vw").read_text().splitlines() if line]
    return np.mean(answers(model, store) == truth)
