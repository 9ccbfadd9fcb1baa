"""The rows that every reader yields, and that the store and the predictor take."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class Strings:
    """Many strings in one UTF-8 buffer."""

    data: np.ndarray  # uint8
    offsets: np.ndarray  # int64 [strings + 1]

    @classmethod
    def of(cls, strings: list[str]) -> Strings:
        encoded = [string.encode() for string in strings]
        offsets = np.zeros(len(encoded) + 1, np.int64)
        np.cumsum([len(item) for item in encoded], out=offsets[1:])
        return cls(np.frombuffer(bytearray().join(encoded), np.uint8), offsets)

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, index: int) -> str:
        return self.data[self.offsets[index] : self.offsets[index + 1]].tobytes().decode()


@dataclass
class Batch:
    """Rows in CSR form over a vocabulary of their own. A sequence never spans two batches.

    Once the recipe's steps are applied, `keys` are distinct, a row holds a column at most once (in any order),
    and no value is zero, NaN or infinite. A key that no row uses may remain.
    """

    indptr: np.ndarray  # int64 [rows + 1]
    columns: np.ndarray  # uint32 [non-zeros], indexes `keys`
    values: np.ndarray | None  # float32 [non-zeros]; None when all are 1
    keys: np.ndarray  # uint64 [vocabulary], in no order
    names: Strings | None  # one for each key, empty for an id that is its own name; None if all are, or not wanted
    label_indptr: np.ndarray  # int64 [rows + 1]; a row has any number of labels, each once
    labels: np.ndarray  # int32, indexes `label_names`
    label_names: list[str]
    weights: np.ndarray | None = None  # float32 [rows], >= 0; None when all are 1
    sequence_indptr: np.ndarray | None = None  # int64 [sequences + 1], in rows
    source: str = ""  # the file, for messages
    lines: np.ndarray | None = None  # int64 [rows]: each row's line in it, from 1
    text: Strings | None = None  # each row as it was written, when an echo is wanted
    ids: Strings | None = None  # each row's id as it was written, when `Reading.id` asks for it
    cells: dict[str, Strings] = field(default_factory=dict)  # the columns of `Reading.carried`, as they were written
    cell_hashes: np.ndarray | None = None  # uint64 [rows]: of all that a row's features, labels and weight come from
    token_spans: np.ndarray | None = None  # int64 [rows, 2]: running text only; each token's characters in its line
    sentences: Strings | None = None  # running text only: each sequence's line, as it was written
    tidy: bool = False  # no row has a column twice or a value of zero, even before the steps
    # What a segment keeps beside each row, by name: an array or Strings with an item a row. "draws" is float32.
    row_data: dict[str, np.ndarray | Strings] = field(default_factory=dict)

    @property
    def rows(self) -> int:
        return len(self.indptr) - 1
