"""The model file: checksummed blocks of weights, then a JSON directory. docs/file-formats.md has the layout."""

from __future__ import annotations

import contextlib
import io
import json
import os
import struct
import threading
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from ooc.model.header import FORMAT_VERSION, ModelHeader
from ooc.model.packing import key_gaps, narrowest_floats, pack_arrays, pack_names, unpack_arrays, unpack_names
from ooc.model.weights import WeightBlock
from ooc.registry import model_names
from ooc_ingest.base.batch import Strings
from ooc_ingest.base.durable import create_file, replace_file, write_errors
from ooc_ingest.base.errors import DataError, StorageError
from ooc_ingest.base.keys import TRANSITION
from ooc_ingest.base.ranges import offsets_of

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
    """A block's place in the file. It has an index of its keys, then its weights' values and outputs, then names."""

    offset: int
    features: int
    weights: int
    name_bytes: int
    first_key: int
    last_key: int
    crc32: int
    packed_index_bytes: int = 0  # 0 before format 3, whose index is three plain arrays: keys, indptr and name offsets
    value_width: int = 8  # in bytes
    output_width: int = 4

    @property
    def values_offset(self) -> int:
        return self.offset + _padded(self.packed_index_bytes or 8 * (3 * self.features + 2))

    @property
    def outputs_offset(self) -> int:
        return self.values_offset + self.value_width * self.weights

    @property
    def names_offset(self) -> int:
        return self.outputs_offset + self.output_width * self.weights

    @property
    def size(self) -> int:
        return _padded(self.names_offset + self.name_bytes - self.offset)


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
    rounded: bool = False,
) -> None:
    """Replace `path` atomically, holding one block at a time. The caller holds the writer's lock.

    `names` gets ascending keys, none of them a transition's. Zero weights, and features with no other, are left out.
    A file that isn't `durable` is written in place and not synced. Weights are kept exactly, unless they may be
    `rounded`: to 16 bits, and only under tf-idf, where rows have length 1 and no value can magnify the error.
    """
    with (replace_file if durable else _scratch_file)(path) as file:
        file.write(_START.pack(MAGIC, FORMAT_VERSION))
        entries: list[BlockEntry] = []
        for block in _even_blocks(map(_half_precision, blocks) if rounded and header.tfidf else blocks):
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


def _half_precision(block: WeightBlock) -> WeightBlock:
    if not np.abs(block.values).max(initial=0) <= np.finfo(np.float16).max:
        return block
    return replace(block, values=block.values.astype(np.float16).astype(np.float64))


def _write_block(file: BinaryIO, offset: int, block: WeightBlock, names: Callable[[np.ndarray], Strings]) -> BlockEntry:
    named = int(np.searchsorted(block.keys, np.uint64(TRANSITION)))
    strings = names(block.keys[:named]) if named else Strings.of([])
    text = pack_names(Strings(strings.data, np.pad(strings.offsets, (0, len(block.keys) - named), mode="edge")))
    index = pack_arrays(key_gaps(block.keys - block.keys[0]), np.diff(block.indptr).astype("<u4"))
    values = narrowest_floats(block.values)
    outputs = block.outputs.astype(np.min_scalar_type(block.outputs.max()).newbyteorder("<"))
    checksum = 0
    for arrays in ([index], [values, outputs, text]):
        pieces = [array.view(np.uint8).data for array in arrays]
        for piece in [*pieces, memoryview(bytes(-sum(map(len, pieces)) % 8))]:
            file.write(piece)
            checksum = zlib.crc32(piece, checksum)
    return BlockEntry(
        offset=offset,
        features=len(block.keys),
        weights=len(values),
        name_bytes=len(text),
        first_key=int(block.keys[0]),
        last_key=int(block.keys[-1]),
        crc32=checksum,
        packed_index_bytes=len(index),
        value_width=values.itemsize,
        output_width=outputs.itemsize,
    )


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


def _index_of(entry: BlockEntry, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A block's keys and indptr, from its first bytes."""
    if not entry.packed_index_bytes:
        return data[: 8 * entry.features].view("<u8"), data[8 * entry.features : 16 * entry.features + 8].view("<i8")
    gaps, counts = unpack_arrays(data, ("<u8", "<u4"))
    gaps[0] = entry.first_key
    return np.cumsum(gaps, out=gaps), offsets_of(counts)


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
        if fields["header"]["kind"] not in model_names():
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

    def checked(self, entry: BlockEntry) -> np.ndarray:
        """A block's bytes, checked against its checksum."""
        data = self.read(entry.offset, entry.size)
        if zlib.crc32(data.data) != entry.crc32:
            raise self._damaged(f"the block at byte {entry.offset} fails its checksum")
        return data

    def block(self, entry: BlockEntry) -> WeightBlock:
        cuts = [offset - entry.offset for offset in (entry.values_offset, entry.outputs_offset, entry.names_offset)]
        index, values, outputs, _ = np.split(self.checked(entry), cuts)
        outputs = outputs.view(f"<u{entry.output_width}").astype(np.uint32)
        return WeightBlock(*_index_of(entry, index), outputs, values.view(f"<f{entry.value_width}").astype(np.float64))

    def names(self, entry: BlockEntry) -> Strings:
        """One for each of a block's keys. It is empty for a transition, and for a feature that is known by its key."""
        data = self.checked(entry)
        text = data[entry.names_offset - entry.offset :][: entry.name_bytes]
        if entry.packed_index_bytes:
            return unpack_names(text)
        return Strings(text, data[16 * entry.features + 8 : 24 * entry.features + 16].view("<i8"))

    def part(self, name: str) -> np.ndarray:
        """A part's bytes, checked against its checksum."""
        data = self.read(*self.parts[name][:2])
        if zlib.crc32(data.data) != self.parts[name].crc32:
            raise self._damaged(f"its part {name!r} fails its checksum")
        return data

    def index(self, entry: BlockEntry) -> tuple[np.ndarray, np.ndarray]:
        """A block's keys and indptr, unchecked."""
        return _index_of(entry, self.read(entry.offset, entry.packed_index_bytes or 16 * entry.features + 8))

    def weights(self, entry: BlockEntry, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """A run of a block's outputs and values, as narrow as they are stored, and unchecked."""
        outputs = self.read(entry.outputs_offset + entry.output_width * start, entry.output_width * (stop - start))
        values = self.read(entry.values_offset + entry.value_width * start, entry.value_width * (stop - start))
        return outputs.view(f"<u{entry.output_width}"), values.view(f"<f{entry.value_width}")

    def _damaged(self, cause: str) -> StorageError:
        return StorageError(f"{self.name}: the model is damaged: {cause}. Copy it again, or train it again.")

    def _newer(self, what: str) -> StorageError:
        return StorageError(f"{self.name}: the model has {what}, which only a newer ooc reads. Upgrade ooc.")
