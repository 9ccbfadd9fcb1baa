"""A saved model, opened for reading."""

from __future__ import annotations

import io
import os
import weakref
from collections import deque
from collections.abc import Iterator
from typing import Any, BinaryIO, Self

import numpy as np

from ooc.model.family_weights import FamilyWeights
from ooc.model.file import ModelFile, Part
from ooc.model.scaling import IdfTable, scaled
from ooc.model.weights import WeightBlock
from ooc_ingest.base.batch import Batch, Strings
from ooc_ingest.base.errors import StorageError, UsageError
from ooc_ingest.base.sizes import MB
from ooc_ingest.base.system import open_replaceable

_READ_WHOLE = 4 * MB  # such a file is closed at once: not every disk lets Windows replace an open one


class SavedModel:
    """The header, and the weights as a stream. Every block is checked against its checksum as it is read."""

    def __init__(self, file: BinaryIO, name: str) -> None:
        weakref.finalize(self, file.close)
        self.file = ModelFile(file, name)
        self.header = self.file.header
        self.nonzeros = sum(entry.weights for entry in self.file.entries) + self.header.extra.get("nonzeros", 0)
        self.idf = IdfTable(self.file) if self.header.tfidf else None
        self._family_weights = FamilyWeights.named(self.header.recipe, self.header.feature_weight)
        self._blocks_verified = self._parts_verified = False

    @property
    def held_bytes(self) -> int:
        """What `prepare` keeps in memory."""
        return 0 if self.idf is None else self.idf.held_bytes

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: Any) -> None:
        self.close()

    def close(self) -> None:
        self.file.close()

    def prepare(self, batch: Batch) -> Batch:
        """Rows that the recipe made, as the weights take them: with bins and crosses, scaled, and with the constant."""
        if self.header.derived is not None:
            batch = self.header.derived.added_to(batch)
        return scaled(batch, self.idf, self.header.constant is not None, self._family_weights)

    def parts(self) -> Iterator[Part]:
        yield from ((name, self.file.part(name)) for name in self.file.parts)
        self._parts_verified = True

    def named_blocks(self) -> Iterator[tuple[WeightBlock, Strings]]:
        """The weights in key order, with a name for each key. That of a transition or a nameless feature is empty."""
        return zip(self.blocks(), map(self.file.names, self.file.entries), strict=True)

    def blocks(self) -> Iterator[WeightBlock]:
        yield from map(self.file.block, self.file.entries)
        self._blocks_verified = True

    def names(self, keys: np.ndarray) -> Strings:
        """The names of keys in any order; empty for one that the model lacks."""
        keys = np.asarray(keys, np.uint64)
        names = [""] * len(keys)
        for entry in self.file.entries:
            inside = np.flatnonzero((keys >= np.uint64(entry.first_key)) & (keys <= np.uint64(entry.last_key)))
            if len(inside):
                strings, (held, _) = self.file.names(entry), self.file.index(entry)
                places = np.searchsorted(held, keys[inside])
                found = held[places] == keys[inside]
                for index, place in zip(inside[found].tolist(), places[found].tolist(), strict=True):
                    names[index] = strings[place]
        return Strings.of(names)

    def verify(self) -> None:
        if not self._blocks_verified:
            deque(map(self.file.checked, self.file.entries), maxlen=0)
            self._blocks_verified = True
        if not self._parts_verified:
            deque(self.parts(), maxlen=0)


def shown_name(name: str, key: int) -> str:
    """A feature that only one training row had has no name, and is shown as its key."""
    return name or str(key)


def load_model(path: str | os.PathLike[str]) -> SavedModel:
    name = os.fsdecode(path)
    if os.path.isdir(path):
        if os.path.exists(os.path.join(path, "zarr.json")):
            raise UsageError(f"{name} is a store, not a model. Train one with: ooc-train {name} -o MODEL")
        raise UsageError(f"{name} is a folder, not a model. Give the file that ooc-train wrote.")
    try:
        file = open_replaceable(path)  # the model owns it
    except FileNotFoundError:
        raise UsageError(f"{name} doesn't exist. Check the path of the model.") from None
    except OSError as error:
        raise StorageError(f"{name} can't be opened: {error.strerror}. Check its permissions.") from None
    try:
        if not file.seekable():
            raise UsageError(f"{name} is a pipe. A model is read out of order, so save it to a file first.")
        if os.fstat(file.fileno()).st_size > _READ_WHOLE:
            return SavedModel(file, name)
        with file:
            return SavedModel(io.BytesIO(file.read()), name)
    except BaseException:
        file.close()
        raise
