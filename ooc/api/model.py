"""ooc.load and the model that it gives."""

from __future__ import annotations

import io
import itertools
import json
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Self, TypeVar

import numpy as np

from ooc.api.data import as_sources, is_files, is_matrix, items_of
from ooc.api.host import FilePath, Size, allowance
from ooc.api.weights import Weights, read_weights
from ooc.model.inspection import describe_model
from ooc.model.saved import SavedModel, load_model
from ooc.options.predict import PredictOptions
from ooc.prediction.evaluation import evaluate
from ooc.prediction.inputs import LEAST_ROOM, batch_nonzeros, recipe_for, reserve
from ooc.prediction.output import JsonLines
from ooc.prediction.predictor import Predictions, Predictor
from ooc_ingest.base.batch import Batch
from ooc_ingest.base.durable import replace_file, writer_lock
from ooc_ingest.base.errors import BudgetError, StorageError, UsageError
from ooc_ingest.base.sizes import MB
from ooc_ingest.formats import Reading, read_batches

PICKLE_VERSION = 2  # of a Model and of the estimators; version 1 had no mark
_Result = TypeVar("_Result")


def load(path: FilePath, *, memory: Size = None) -> Model:
    """Open a model.

    Parameters
    ----------
    path : path
        What `train` wrote.
    memory : int or str, default=a quarter of the machine's
        What predicting may add to this process, apart from its results, in bytes or as text such as "512MB".
    """
    return Model(load_model(path), memory)


class Model:
    """A trained model; `ooc.load` makes one. Results come one for each row, or one for each sequence."""

    def __init__(self, saved: SavedModel, memory: Size = None) -> None:
        self._saved, self._header, self._memory = saved, saved.header, memory
        added = allowance(memory)
        self._room, self._batch_nonzeros = added - reserve(added), batch_nonzeros(added)
        if added < (least := reserve(added) + LEAST_ROOM):
            raise BudgetError(f"Predicting doesn't fit in memory={memory!r}. Allow {least // MB}MB or more.", least)
        self._latest: tuple[tuple[int, bool, bool], Predictor] | None = None

    @property
    def kind(self) -> str:
        """chain, tree, softmax, logistic, hinge or ovr-hinge."""
        return self._header.kind

    @property
    def labels(self) -> list[str]:
        """What can be predicted, in the order of the columns of `scores` and `probabilities`."""
        return list(self._header.outcomes)

    def predict(self, data: Any, *, lengths: Any = None, legal_tags: bool = False) -> list[Any]:
        """A label for each row, or a list of labels for a multilabel row or a sequence.

        Parameters
        ----------
        data : paths, matrix, data frame, or iterable of rows or sequences
            Of the kind that the model was trained on.
        lengths : array [sequences], default=None
            Cuts the rows of a matrix into sequences.
        legal_tags : bool, default=False
            For a chain, whether to allow only legal sequences of chunk tags.
        """
        names = np.array(self._header.outcomes, object)

        def labels(tile: Predictions) -> Iterable[Any]:
            found = names[tile.labels].tolist()
            return _split(_split(found, tile.label_indptr), tile.sequence_indptr)

        return list(self._results(data, lengths, labels, list, 0, False, legal_tags))

    def stream(
        self, data: Any, *, lengths: Any = None, top: int = 0, marginals: bool = False, legal_tags: bool = False
    ) -> Iterator[dict[str, Any]]:
        """The objects of `ooc-predict --json`, as the input is read.

        Parameters
        ----------
        data : paths, matrix, data frame, or iterable of rows or sequences
            Of the kind that the model was trained on.
        lengths : array [sequences], default=None
            Cuts the rows of a matrix into sequences.
        top : int, default=0
            How many of the best labels, or of a chain's best paths, to add.
        marginals : bool, default=False
            Whether to add each row's probability of every label.
        legal_tags : bool, default=False
            For a chain, whether to allow only legal sequences of chunk tags.
        """
        top, lines = PredictOptions(top=top).top, JsonLines(self._header)

        def objects(tile: Predictions) -> Iterator[dict[str, Any]]:
            unfinished: list[str] = []
            for piece in lines.pieces(tile):
                *whole, rest = piece.split("\n")
                if whole:
                    whole[0], unfinished = "".join([*unfinished, whole[0]]), []
                unfinished.append(rest)
                yield from map(json.loads, whole)

        def empty() -> dict[str, Any]:
            extras = {"top" if self.kind == "chain" else "items": top, "marginals": marginals}
            return {"labels": []} | {key: [] for key, wanted in extras.items() if wanted}

        return self._results(data, lengths, objects, empty, top, marginals, legal_tags)

    def probabilities(self, data: Any, *, lengths: Any = None, legal_tags: bool = False) -> Any:
        """An array [rows, labels]; for sequences, a list of them. The parameters are those of `predict`."""
        if not self._header.has_probabilities:
            raise UsageError(f"A {self.kind} model has no probabilities. Use scores().")
        return self._arrays(data, lengths, "marginals", legal_tags)

    def scores(self, data: Any, *, lengths: Any = None) -> Any:
        """As `probabilities`, but the linear scores; for a tree, the sums along each path.

        Parameters
        ----------
        data : paths, matrix, data frame, or iterable of rows or sequences
            Of the kind that the model was trained on.
        lengths : array [sequences], default=None
            Cuts the rows of a matrix into sequences.
        """
        if self.kind == "chain":
            raise UsageError("A chain scores whole paths, not rows. Use probabilities(), or stream(top=K).")
        return self._arrays(data, lengths, "scores", legal_tags=False)

    def evaluate(self, data: Any, labels: Any = None, *, lengths: Any = None, legal_tags: bool = False) -> Any:
        """The scores of `ooc-eval --json`.

        Parameters
        ----------
        data : paths, matrix, data frame, or iterable of rows or sequences
            Of the kind that the model was trained on.
        labels : array-like, default=None
            The true label, or list of labels, of each row or sequence. Files hold their own.
        lengths : array [sequences], default=None
            Cuts the rows of a matrix into sequences.
        legal_tags : bool, default=False
            For a chain, whether to allow only legal sequences of chunk tags.
        """
        self._latest = None  # its weights would be held twice
        batches = self._batches(data, lengths, Reading(names=False), labels)
        return evaluate(self._saved, batches, self._room, legal_tags).scores

    def weights(self) -> Weights:
        """Every non-zero weight, with names. All of them are read into memory."""
        return read_weights(self._saved)

    def describe(self) -> dict[str, Any]:
        """The object of `ooc-inspect MODEL --json`."""
        return json.loads(json.dumps(describe_model(self._saved)))

    def save(self, path: FilePath) -> None:
        """Write a copy to `path`, atomically. Nothing but a model is replaced."""
        from ooc.training.destinations import check_model_path

        check_model_path(path)
        with writer_lock(path):
            self._saved.verify()
            with replace_file(path) as file:
                file.writelines(self._contents())

    def close(self) -> None:
        """Release the weights and the file. Garbage collection does so too."""
        self._latest = None
        self._saved.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<ooc.Model: {self.kind}, {len(self._header.labels):,} labels, {self._saved.nonzeros:,} weights>"

    def __reduce__(self) -> tuple[Any, ...]:
        return _from_bytes, (b"".join(self._contents()), self._memory, PICKLE_VERSION)

    def _contents(self) -> Iterator[bytes]:
        file = self._saved.file
        return (file.read(start, min(4 * MB, file.size - start)).tobytes() for start in range(0, file.size, 4 * MB))

    def _batches(self, data: Any, lengths: Any, reading: Reading, labels: Any = None) -> Iterator[Batch]:
        sources = as_sources(data, self._header.recipe, labels, lengths=lengths)
        recipe = recipe_for(self._header.recipe, sources)
        reading.batch_nonzeros = self._batch_nonzeros
        return (batch for source in sources for batch in read_batches(source, recipe, reading))

    def _tiles(
        self, data: Any, lengths: Any = None, top: int = 0, marginals: bool = False, legal_tags: bool = False
    ) -> Iterator[Predictions]:
        """The latest predictor is kept, so that many small calls read the weights once."""
        request, latest = (top, marginals, legal_tags), self._latest
        if latest is None or latest[0] != request:
            latest = self._latest = None
            latest = self._latest = request, Predictor(self._saved, self._room, *request)
        if isinstance(data, list | tuple) and not data:
            return iter(())
        batches = self._batches(data, lengths, Reading(names=False, labels_required=False))
        return itertools.chain.from_iterable(map(latest[1].predict, batches))

    def _results(
        self, data: Any, lengths: Any, convert: Callable[..., Iterable[Any]], empty: Callable[[], Any], *request: Any
    ) -> Iterator[Any]:
        """The readers give nothing for an empty sequence, so its result is put back in its place."""
        sizes = deque(() if lengths is None else lengths)
        if self._header.recipe.sequences and not (is_files(data) or is_matrix(data) or hasattr(data, "columns")):
            data = _measured(data, sizes)
        tiles = self._tiles(data, lengths, *request)
        return _with_empties(itertools.chain.from_iterable(map(convert, tiles)), sizes, empty)

    def _arrays(self, data: Any, lengths: Any, field: str, legal_tags: bool) -> Any:
        none = np.empty((0, len(self._header.outcomes)))

        def arrays(tile: Predictions) -> Iterable[np.ndarray]:
            values = getattr(tile, field)
            return [values] if tile.sequence_indptr is None else _split(values, tile.sequence_indptr)

        parts = list(self._results(data, lengths, arrays, none.copy, 0, field == "marginals", legal_tags))
        return parts if self._header.recipe.sequences or lengths is not None else np.concatenate([none, *parts])


def check_pickle_version(version: int) -> None:
    if version > PICKLE_VERSION:
        raise StorageError(f"The pickle has format version {version}, which only a newer ooc reads. Upgrade ooc.")


def _from_bytes(contents: bytes, memory: Size, version: int = 1) -> Model:
    """Pickles name this function, so it keeps its name and place."""
    check_pickle_version(version)
    return Model(SavedModel(io.BytesIO(contents), "the pickled model"), memory)


def _split(items: Any, bounds: np.ndarray | None) -> Any:
    return items if bounds is None else [items[start:stop] for start, stop in itertools.pairwise(bounds.tolist())]


def _measured(sequences: Iterable[Any], sizes: deque[int]) -> Iterator[list[Any]]:
    for items in map(items_of, sequences):
        sizes.append(len(items))
        yield items


def _with_empties(results: Iterator[_Result], sizes: deque[int], empty: Callable[[], _Result]) -> Iterator[_Result]:
    for result in results:
        while sizes and not sizes.popleft():
            yield empty()
        yield result
    yield from (empty() for size in sizes if not size)
