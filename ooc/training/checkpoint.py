"""What lets the same command go on after a signal, a kill or a power cut.

The folder `.MODEL.checkpoint` beside the model holds files in the model's format, so they are atomic and checksummed:
`weights-K` is the latest point of the path's step K, and `finished` has no weights but lists the steps that are done.
Only the holder of the model's lock touches it.
"""

from __future__ import annotations

import contextlib
import dataclasses
import hashlib
import json
import os
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from ooc.methods.protocol import Solution
from ooc.model.file import Part, no_names, write_model
from ooc.model.header import ModelHeader
from ooc.model.saved import SavedModel, load_model
from ooc.model.weights import WeightBlock
from ooc.options.train import FilePath
from ooc.training.result import Fit, best_step
from ooc_ingest.base.errors import OocError, StorageError
from ooc_ingest.base.progress import Progress


class Checkpoint:
    """Saves and restores the weights of each step of a run.

    `job` is all that the weights depend on, as JSON. What another job left is removed, never used.
    """

    def __init__(self, output: FilePath, header: ModelHeader, job: dict[str, Any], progress: Progress) -> None:
        target = Path(os.path.realpath(output))
        self._folder = target.with_name(f".{target.name}.checkpoint")
        self._header = header
        self._job = hashlib.sha256(json.dumps([header.to_json(), job], sort_keys=True).encode()).hexdigest()
        self.fits: list[Fit] = []
        try:
            self._restore()
        except OocError as error:
            progress.note(f"The checkpoint of an earlier run is not used: {error}")
            self.fits = []
            self.remove()
        for stale in self._folder.glob("*-*/"):
            if stale.is_dir() and not stale.name.startswith(self._job[:16]):
                shutil.rmtree(stale, ignore_errors=True)
        self.resumed = bool(self.fits) or self.has(0) or any(self.folder(0).glob("*"))

    def _restore(self) -> None:
        if (self._folder / "finished").exists():
            self.fits = [Fit(**fields) for fields in self._checked(self._folder / "finished")["fits"]]
        for path in {*map(self._file, self._needed_steps()), *self._folder.glob("weights-*")}:
            self._checked(path)

    def _checked(self, path: Path) -> dict[str, Any]:
        try:
            with load_model(path) as model:
                model.verify()
        except OocError:
            raise StorageError("it is damaged.") from None
        if model.header.training.get("job") != self._job:
            raise StorageError("it was made from other data or options.")
        return model.header.training

    def _needed_steps(self) -> set[int]:
        """The best step is the model to publish, and the last is the next one's start."""
        return {best_step(self.fits), len(self.fits) - 1} if self.fits else set()

    def _file(self, step: int) -> Path:
        return self._folder / f"weights-{step}"

    def folder(self, step: int) -> Path:
        """The folder for a trainer's own files at this step. Another job's has another name."""
        return self._folder / f"{self._job[:16]}-{step}"

    def _write(self, path: Path, blocks: Iterable[WeightBlock], parts: Iterable[Part] = (), **fields: Any) -> None:
        training = {"job": self._job} | fields.pop("training", {})
        write_model(path, dataclasses.replace(self._header, training=training, **fields), blocks, no_names, parts)

    def has(self, step: int) -> bool:
        return self._file(step).exists()

    def save(self, step: int, blocks: Iterable[WeightBlock]) -> None:
        self._write(self._file(step), blocks)

    def finish(self, step: int, solution: Solution) -> None:
        """Save a step's whole model, in place of its latest point and its trainer's files."""
        self._write(self._file(step), solution.weights(), solution.parts(), extra=solution.extra or {})
        shutil.rmtree(self.folder(step), ignore_errors=True)

    def model(self, step: int, threshold: float = 0.0) -> SavedModel:
        """A step's weights, ready to predict. Its features have no names."""
        model = load_model(self._file(step))
        model.header = dataclasses.replace(self._header, threshold=threshold, extra=model.header.extra)
        return model

    def weights(self, step: int) -> Iterator[WeightBlock]:
        with self.model(step) as model:
            yield from model.blocks()

    def record_finished(self) -> None:
        """Make `fits` durable, and drop the weights that no longer matter."""
        self._write(self._folder / "finished", [], training={"fits": [dataclasses.asdict(fit) for fit in self.fits]})
        for step in set(range(len(self.fits))) - self._needed_steps():
            with contextlib.suppress(OSError):
                self._file(step).unlink()

    def remove(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)
