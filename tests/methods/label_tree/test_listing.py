"""A node's entries, sorted whole or a range of columns at a time."""

import numpy as np
import pytest

from ooc.methods.label_tree import listing
from ooc.model.nodes import encode_node


@pytest.mark.parametrize("columns", [1, 7, 5000])
def test_entries_that_are_sorted_in_runs_give_the_same_bytes(tmp_path, monkeypatch, columns):
    random = np.random.default_rng(columns)
    places = random.integers(3, 3 + columns, 3000, np.uint64) << np.uint64(32)
    values = places | random.integers(0, 1 << 24, 3000, np.uint64) << np.uint64(8)
    monkeypatch.setattr(listing, "_SORTED_AT_ONCE", 256)
    entries = listing.Entries(3000, tmp_path, held=1000)
    for piece in np.array_split(values, 9):
        entries.add(piece)
    node, whole = entries.encoded(), encode_node(np.sort(values))
    assert node.data.tobytes() == whole.data.tobytes() and node[1:] == whole[1:]
