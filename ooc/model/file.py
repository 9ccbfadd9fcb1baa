"""The model file: checksummed blocks of weights, then a JSON directory. docs/model-format.md has the layout."""

from __future__ import annotations

import contextlib
import io
import json
import os
import struct
import threading
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from ooc.model.header import FORMAT_VERSION, ModelHeader
from ooc.model.weights import WeightBlock
from ooc.registry import LOSSES
from ooc_ingest.base.batch import Strings
from ooc_ingest.base.durable import create_file, replace_file, write_errors
from ooc_ingest.base.errors import DataError, StorageError
from ooc_ingest.base.keys import TRANSITION

MAGIC = b"\x89OOCMDL\n"
BLOCK_WEIGHTS = 1 << 18
BLOCK_FEATURES = 1 << 15
_START = struct.Struct("<8sQ")  # magic, format version
_END = struct.Struct("<QQ8s")  # the directory's length and CRC-32, magic


Part = tuple[str, np.ndarray]  # a name, and a contiguous little-endian array


class PartEntry(NamedTuple):
    offset: int
    size: int
    crc32: int


@dataclass(frozen=True)
class BlockEntry:
    """A block's place in the file. Its arrays are keys, indptr, name offsets, values, outputs and name bytes."""

    offset: int
    features: int
    weights: int
    name_bytes: int
    first_key: int
    last_key: int
    crc32: int

    @property
    def values_offset(self) -> int:
        return self.offset + 8 * (3 * self.features + 2)

    @property
    def size(self) -> int:
        return _padded(self.values_offset - self.offset + 12 * self.weights + self.name_bytes)


def is_model(path: str | os.PathLike[str]) -> bool:
    """Whether a file starts as a model does, whole or damaged."""
    if not os.path.isfile(path):
        return False
    with open(path, "rb") as file:
        return file.read(len(MAGIC)) == MAGIC


def no_names(keys: np.ndarray) -> Strings:
    return Strings(np.empty(0, np.uint8), np.zeros(len(keys) + 1, np.int64))


def write_model(
    path: str | os.PathLike[str],
    header: ModelHeader,
    blocks: Iterable[WeightBlock],
    names: Callable[[np.ndarray], Strings],
    parts: Iterable[Part] = (),
    durable: bool = True,
) -> None:
    """Replace `path` atomically, holding one block at a time. The caller holds the writer's lock.

    `names` gets ascending keys, none of them a transition's. Zero weights, and features with no other, are left out.
    A file that isn't `durable` is written in place and not synced.
    """
    with (replace_file if durable else _scratch_file)(path) as file:
        file.write(_START.pack(MAGIC, FORMAT_VERSION))
        entries: list[BlockEntry] = []
        for block in _even_blocks(blocks):
            if not np.isfinite(block.values).all():
                raise DataError(f"{path}: not written, as a weight overflowed. Train with --scale maxabs.")
            if (block.keys[1:] <= block.keys[:-1]).any() or (entries and int(block.keys[0]) <= entries[-1].last_key):
                raise ValueError("weight blocks must be in key order")
            offset = entries[-1].offset + entries[-1].size if entries else _START.size
            entries.append(_write_block(file, offset, block, names))
        listed = {}
        for name, array in parts:
            data = array.reshape(-1).view(np.uint8).data
            listed[name] = PartEntry(file.tell(), len(data), zlib.crc32(data))
            file.writelines([data, bytes(-len(data) % 8)])
        fields = {"header": header.to_json(), "blocks": [asdict(entry) for entry in entries], "parts": listed}
        directory = json.dumps(fields, default=lambda value: value.tolist()).encode()
        file.write(directory)
        file.write(_END.pack(len(directory), zlib.crc32(directory), MAGIC))


@contextlib.contextmanager
def _scratch_file(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    with write_errors(Path(path)):
        Path(path).parent.mkdir(exist_ok=True)
        with create_file(Path(path)) as file:
            yield file


def _write_block(file: BinaryIO, offset: int, block: WeightBlock, names: Callable[[np.ndarray], Strings]) -> BlockEntry:
    named = int(np.searchsorted(block.keys, np.uint64(TRANSITION)))
    strings = names(block.keys[:named]) if named else Strings.of([])
    name_offsets = np.pad(strings.offsets - strings.offsets[0], (0, len(block.keys) - named), mode="edge")
    text = strings.data[strings.offsets[0] : strings.offsets[-1]]
    arrays = (block.keys, block.indptr, name_offsets, block.values, block.outputs, text)
    parts = [
        np.ascontiguousarray(array, dtype).view(np.uint8).data
        for array, dtype in zip(arrays, ("<u8", "<i8", "<i8", "<f8", "<u4", "u1"), strict=True)
    ]
    size, checksum = sum(map(len, parts)), 0
    for part in [*parts, memoryview(bytes(_padded(size) - size))]:
        file.write(part)
        checksum = zlib.crc32(part, checksum)
    first, last = int(block.keys[0]), int(block.keys[-1])
    return BlockEntry(offset, len(block.keys), len(block.values), len(text), first, last, checksum)


def _padded(size: int) -> int:
    return size + -size % 8


def _even_blocks(blocks: Iterable[WeightBlock]) -> Iterator[WeightBlock]:
    """The same weights, cut and joined into blocks that close once they hold BLOCK_FEATURES or BLOCK_WEIGHTS."""
    pieces: list[WeightBlock] = []
    features = weights = 0
    for block in blocks:
        start = 0
        while start < len(block.keys):
            full = int(np.searchsorted(block.indptr, block.indptr[start] + BLOCK_WEIGHTS - weights))
            stop = min(full, start + BLOCK_FEATURES - features, len(block.keys))
            pieces.append(_nonzero_copy(block, start, stop))
            features, weights, start = features + len(pieces[-1].keys), weights + len(pieces[-1].values), stop
            if features >= BLOCK_FEATURES or weights >= BLOCK_WEIGHTS:
                whole, pieces, features, weights = join_blocks(pieces), [], 0, 0
                yield whole
    if features:
        yield join_blocks(pieces)


def _nonzero_copy(block: WeightBlock, start: int, stop: int) -> WeightBlock:
    first, last = block.indptr[start], block.indptr[stop]
    kept = np.flatnonzero(block.values[first:last])
    indptr = np.searchsorted(kept, block.indptr[start : stop + 1] - first)
    live = np.flatnonzero(np.diff(indptr))
    outputs, values = block.outputs[first:last][kept], block.values[first:last][kept]
    return WeightBlock(block.keys[start:stop][live], np.append(indptr[live], len(kept)), outputs, values)


def join_blocks(blocks: list[WeightBlock]) -> WeightBlock:
    """One block from blocks that follow each other, or from none."""
    counts = np.concatenate([np.zeros(1, np.int64), *(np.diff(block.indptr) for block in blocks)])
    return WeightBlock(
        np.concatenate([np.empty(0, np.uint64), *(block.keys for block in blocks)]),
        np.cumsum(counts),
        np.concatenate([np.empty(0, np.uint32), *(block.outputs for block in blocks)]),
        np.concatenate([np.empty(0, np.float64), *(block.values for block in blocks)]),
    )


class ModelFile:
    """Reads an open model. It keeps the file that it was given, so a model that replaces it changes nothing."""

    def __init__(self, file: BinaryIO, name: str) -> None:
        self.name = name
        self.size = file.seek(0, os.SEEK_END)
        self._file = file
        self._lock = threading.Lock()
        # Forked processes share a file's offset, so it is read by position wherever there is a fork.
        self._positional = hasattr(os, "preadv") and not isinstance(file, io.BytesIO)
        if self.size < len(MAGIC) or self.read(0, len(MAGIC)).tobytes() != MAGIC:
            raise StorageError(f"{name} is not a model. Give the file that ooc-train wrote, before any input.")
        if self.size < _START.size + _END.size:
            raise self._damaged("it is cut short")
        self.version = _START.unpack(self.read(0, _START.size).data)[1]
        if not 1 <= self.version <= FORMAT_VERSION:
            raise self._newer(f"format version {self.version}")
        length, checksum, magic = _END.unpack(self.read(self.size - _END.size, _END.size).data)
        if magic != MAGIC or length > self.size - _START.size - _END.size:
            raise self._damaged("it is cut short, or its end was altered")
        directory = self.read(self.size - _END.size - length, length).tobytes()
        if zlib.crc32(directory) != checksum:
            raise self._damaged("its directory fails its checksum")
        fields = json.loads(directory)
        if fields["header"]["kind"] not in (*LOSSES.names(), "label-tree"):
            raise self._newer(f"the kind {fields['header']['kind']!r}")
        self.header = ModelHeader.from_json(fields["header"], self.version)
        self.entries = [BlockEntry(**entry) for entry in fields["blocks"]]
        self.parts = {name: PartEntry(*entry) for name, entry in fields.get("parts", {}).items()}

    def close(self) -> None:
        self._file.close()

    def read(self, offset: int, size: int) -> np.ndarray:
        data = np.empty(size, np.uint8)
        if self._positional:
            done = 0
            while done < size and (count := os.preadv(self._file.fileno(), [data[done:].data], offset + done)):
                done += count
        else:
            with self._lock:
                self._file.seek(offset)
                done = self._file.readinto(data.data)  # type: ignore[attr-defined]
        if done != size:
            raise self._damaged("it is cut short")
        return data

    def block(self, entry: BlockEntry) -> tuple[WeightBlock, Strings]:
        """A block and its features' names, checked against its checksum."""
        data = self.read(entry.offset, entry.size)
        if zlib.crc32(data.data) != entry.crc32:
            raise self._damaged(f"the block at byte {entry.offset} fails its checksum")
        count = entry.features
        sizes = [8 * count, 8 * count + 8, 8 * count + 8, 8 * entry.weights, 4 * entry.weights, entry.name_bytes]
        keys, indptr, name_offsets, values, outputs, text, _ = np.split(data, np.cumsum(sizes))
        block = WeightBlock(keys.view("<u8"), indptr.view("<i8"), outputs.view("<u4"), values.view("<f8"))
        return block, Strings(text, name_offsets.view("<i8"))

    def part(self, name: str) -> np.ndarray:
        """A part's bytes, checked against its checksum."""
        data = self.read(*self.parts[name][:2])
        if zlib.crc32(data.data) != self.parts[name].crc32:
            raise self._damaged(f"its part {name!r} fails its checksum")
        return data

    def index(self, entry: BlockEntry) -> tuple[np.ndarray, np.ndarray]:
        """A block's keys and indptr, unchecked."""
        data = self.read(entry.offset, 16 * entry.features + 8)
        return data[: 8 * entry.features].view("<u8"), data[8 * entry.features :].view("<i8")

    def weights(self, entry: BlockEntry, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """A run of a block's outputs and values, unchecked."""
        outputs = self.read(entry.values_offset + 8 * entry.weights + 4 * start, 4 * (stop - start))
        return outputs.view("<u4"), self.read(entry.values_offset + 8 * start, 8 * (stop - start)).view("<f8")

    def _damaged(self, cause: str) -> StorageError:
        return StorageError(f"{self.name}: the model is damaged: {cause}. Copy it again, or train it again.")

    def _newer(self, what: str) -> StorageError:
        return StorageError(f"{self.name}: the model has {what}, which only a newer ooc reads. Upgrade ooc.")
