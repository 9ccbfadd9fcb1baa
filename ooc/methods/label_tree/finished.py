"""Finished work, in the solve's folder: it outlives a kill, and the model is put together from it.

A file is a line of JSON that lists its arrays, and then their bytes. It isn't synced: one that a power cut has left
incomplete fails its checksum, and is made again.
"""

from __future__ import annotations

import hashlib
import json
import threading
import zlib
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from ooc.methods.label_tree.subtrees import ELSEWHERE, TOTALS, NodePath
from ooc.model.nodes import NODE, Forest
from ooc_ingest.base.durable import create_file, make_folders, write_errors


class FinishedWork:
    """Only what was made with the same `variant` is found again."""

    def __init__(self, folder: Path, variant: object) -> None:
        self._folder, self._variant, self._lock = folder, variant, threading.Lock()
        self._subtrees: dict[NodePath, tuple[Path, dict[str, np.ndarray], dict[str, int]]] = {}
        self.totals = dict.fromkeys((*TOTALS, "nodes", "weights"), 0.0)
        with write_errors(folder):
            make_folders(folder)

    def file(self, kind: str, path: NodePath, *inputs: np.ndarray) -> Path:
        """Named for what it is made from, so that work on a tree of another shape is never taken for it."""
        digest = hashlib.sha256(repr((path, self._variant)).encode())
        for array in inputs:
            digest.update(np.ascontiguousarray(array).data)
        return self._folder / f"{kind}-{digest.hexdigest()[:24]}"

    def write(self, file: Path, arrays: dict[str, np.ndarray]) -> None:
        listing = [[name, array.dtype.str, array.nbytes] for name, array in arrays.items()]
        checksum = _checksum(array.view(np.uint8) for array in arrays.values())
        with write_errors(file), create_file(file) as out:
            out.write(json.dumps([checksum, listing]).encode() + b"\n")
            out.writelines(array.view(np.uint8).data for array in arrays.values())

    def read(self, file: Path) -> dict[str, np.ndarray] | None:
        """None if it is missing or incomplete."""
        try:
            with open(file, "rb") as source:
                checksum, listing = json.loads(source.readline(1 << 12))
                parts = [np.frombuffer(source.read(size), np.uint8) for _, _, size in listing]
            if _checksum(parts) != checksum:
                return None
            types = [NODE if name.endswith("nodes") else np.dtype(dtype) for name, dtype, _ in listing]
            return {entry[0]: part.view(dtype) for entry, part, dtype in zip(listing, parts, types, strict=True)}
        except (OSError, ValueError, TypeError):
            return None

    def add(self, path: NodePath, file: Path, arrays: dict[str, np.ndarray]) -> None:
        """Count in the nodes that `file` holds. Their weights stay there."""
        starts, end = {}, file.stat().st_size
        for name, array in reversed(arrays.items()):
            starts[name] = end = end - array.nbytes
        tables = {name: array for name, array in arrays.items() if not name.endswith("weights")}
        with self._lock:
            self._subtrees[path] = file, tables, starts
            counts = len(tables["final nodes"]), tables["final nodes"]["weights"].sum() + len(tables["children"])
            for name, value in zip(self.totals, [*tables["totals"], *counts], strict=True):
                self.totals[name] += float(value)

    def total(self, name: str) -> float:
        """As `totals` has it, but summed in a fixed order."""
        return sum(float(self._subtrees[path][1]["totals"][TOTALS.index(name)]) for path in sorted(self._subtrees))

    def forest(self, which: str) -> Forest:
        """The "final" or the "early" weights of all the subtrees, with one part for each."""
        paths = sorted(self._subtrees)
        files, tables, starts = zip(*(self._subtrees[path] for path in paths), strict=True)
        sizes = [len(table["final nodes"]) for table in tables]
        first = dict(zip(paths, (np.cumsum(sizes) - sizes).tolist(), strict=True))
        children = []
        for path, table in zip(paths, tables, strict=True):
            own = table["children"].copy()
            elsewhere = np.flatnonzero(own == ELSEWHERE)  # only in a subtree of one node
            own[(own >= 0) & (own != ELSEWHERE)] += first[path]
            own[elsewhere] = [first[(*path, child)] for child in elsewhere.tolist()]
            children.append(own)
        nodes = np.concatenate([table[f"{which} nodes"] for table in tables])
        nodes["part"] = np.repeat(np.arange(len(paths)), sizes)

        def read(part: int, offset: int, size: int) -> np.ndarray:
            data = np.empty(size, np.uint8)
            with write_errors(files[part]), open(files[part], "rb", buffering=0) as source:
                source.seek(starts[part][f"{which} weights"] + offset)
                if source.readinto(data.data) != size:
                    raise OSError("the checkpoint has been cut short")
            return data

        roots = np.array([first[path] for path in paths if len(path) == 1], np.int32)
        biases = np.concatenate([table[f"{which} biases"] for table in tables])
        return Forest(roots, nodes, np.concatenate(children), biases, read, str(self._folder))


def _checksum(parts: Iterable[np.ndarray]) -> int:
    checksum = 0
    for part in parts:
        checksum = zlib.crc32(part.data, checksum)
    return checksum
