from types import SimpleNamespace

import numpy as np
import pytest

from ooc.training import gate

LABELS, ROWS = 200, 100
LEARNT = np.full(LABELS, 50)


def sample_of(label_rows):
    batches = SimpleNamespace(rows=ROWS)
    return SimpleNamespace(batches=batches, independent_rows=ROWS, label_rows=label_rows, empty_rows=0)


def mixed(labels_a_row):
    random = np.random.default_rng(0)
    sets = [random.choice(LABELS, labels_a_row, replace=False) for _ in range(ROWS)]
    return np.bincount(np.concatenate(sets), minlength=LABELS)


def disagrees(label_rows):
    return gate.disagreement("precision_at_1", 0.4, gate.Expected(0.7, 2000), 0.05, sample_of(label_rows), LEARNT)


@pytest.mark.parametrize("labels_a_row", [1, 3, 8])
def test_a_night_of_one_hard_label_is_allowed_for_whatever_other_labels_its_rows_have(labels_a_row):
    narrow = mixed(labels_a_row - 1)
    narrow[0] = ROWS
    assert gate.narrowness(sample_of(narrow), LEARNT) > 0.8 and not disagrees(narrow)
    assert gate.narrowness(sample_of(mixed(labels_a_row)), LEARNT) < 0.03 and disagrees(mixed(labels_a_row))
