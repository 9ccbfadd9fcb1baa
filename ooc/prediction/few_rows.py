"""A few rows from Python as a batch, without the readers, whose fixed cost would be most of a call's time."""

from __future__ import annotations

from typing import Any

import numpy as np

from ooc_ingest.base.batch import Batch
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.formats.memory.one_row import OneRow

_MOST_ROWS = 16
_NO_LABELS = np.empty(0, np.int32)


class FewRows:
    def __init__(self, recipe: Recipe) -> None:
        self._reader = OneRow(recipe)

    def batch(self, data: Any) -> Batch | None:
        """None for what needs the readers. Each non-zero has a column of its own, so keys repeat between rows."""
        if type(data) is not list or not 0 < len(data) <= _MOST_ROWS:
            return None
        keys, values, ends = [], [], [0]
        for row in data:
            if type(row) is not dict or (found := self._reader.features(row)) is None:
                return None
            keys.append(found[0])
            values.append(found[1])
            ends.append(ends[-1] + len(found[0]))
        columns, label_indptr = np.arange(ends[-1], dtype=np.uint32), np.zeros(len(ends), np.int64)
        joined = np.concatenate(values), np.concatenate(keys)
        return Batch(np.array(ends, np.int64), columns, *joined, None, label_indptr, _NO_LABELS, [], source="the rows")
