"""ooc.load and the model that it gives."""

from __future__ import annotations

import io
import json
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, Self

from ooc.api.host import FilePath, Logged, Size, check_keywords
from ooc.api.runner import ModelRunner, request_of, split_at
from ooc.api.weights import Weights, read_weights, transformed_rows
from ooc.model.inspection import describe_model
from ooc.model.saved import SavedModel, load_model
from ooc.options.predict import EvalOptions, PredictOptions
from ooc.prediction.evaluation import request_for, score_batches
from ooc.prediction.table_files import check_table_path, write_predictions
from ooc.prediction.tiles import Predictions
from ooc_ingest.base.durable import no_more_readable_than, replace_file, writer_lock
from ooc_ingest.base.errors import StorageError, UsageError
from ooc_ingest.base.option import options_of
from ooc_ingest.base.sizes import MB
from ooc_ingest.formats import Reading

PICKLE_VERSION = 2  # of a Model and of the estimators; version 1 had no mark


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
    """A trained model; `ooc.load` makes one. Results come one for each row, or one for each sequence.

    Several threads may use it at once.
    """

    def __init__(self, saved: SavedModel, memory: Size = None) -> None:
        self._saved, self._header, self._memory = saved, saved.header, memory
        self._runner = ModelRunner(saved, memory)

    @property
    def kind(self) -> str:
        """chain, tree, softmax, logistic, hinge, ovr-hinge or label-tree."""
        return self._header.kind

    @property
    def labels(self) -> list[str]:
        """What can be predicted, in the order of the columns of `scores` and `probabilities`."""
        return list(self._header.outcomes)

    def predict(
        self,
        data: Any,
        *,
        lengths: Any = None,
        legal_tags: bool | None = None,
        no_legal_tags: bool = False,
        fixed_tags: Any = False,
        precision: float | None = None,
        back_off: bool = False,
        threshold: float | None = None,
        at_least: int | None = None,
        beam: int | None = None,
    ) -> list[Any]:
        """A label for each row, or a list of labels for a multilabel row or a sequence.

        Parameters
        ----------
        data : paths, matrix, data frame, or iterable of rows or sequences
            Of the kind that the model was trained on. A model with one text column, or a tagger, also takes a list or
            Series of texts. A list whose strings all name files is taken for paths.
        lengths : array [sequences], default=None
            Cuts the rows of a matrix into sequences.
        legal_tags : bool, default=True if the training data follows a tag scheme
            For a chain, whether to allow only paths that follow that scheme.
        no_legal_tags : bool, default=False
            The same as `legal_tags=False`.
        fixed_tags : bool or lists, default=False
            For a chain, tags to keep: True for those in the input, or a list for each sequence, with None or "?"
            where the tag is to be found.
        precision : float, default=None
            Answer only where held-out rows show that this share of such answers is right. Other rows get None.
        back_off : bool, default=False
            With `precision` and a taxonomy, whether to give the deepest ancestor that is sure enough in place of None.
        threshold : float, default=the model's own
            The least probability of a label in a set, or of the second of two classes.
        at_least : int, default=1 if every training row had a label
            For label sets, how many of the best labels are given even below the threshold.
        beam : int, default=10
            For a label tree, the nodes kept at each level.
        """
        request = request_of(
            legal_tags,
            no_legal_tags,
            fixed_tags,
            precision=precision,
            back_off=back_off,
            threshold=threshold,
            at_least=at_least,
            beam=beam,
        )

        def labels(found: Predictions) -> Iterable[Any]:
            names = self._runner.names[found.given].tolist()
            return split_at(split_at(names, found.label_indptr), found.tile.sequence_indptr)

        return list(self._runner.results(data, lengths, fixed_tags, request, labels, list))

    def stream(
        self,
        data: Any,
        *,
        lengths: Any = None,
        top: int = 0,
        marginals: bool = False,
        explain: int = 0,
        spans: bool = False,
        id: str | None = None,
        format: str | None = None,
        legal_tags: bool | None = None,
        no_legal_tags: bool = False,
        fixed_tags: Any = False,
        precision: float | None = None,
        back_off: bool = False,
        threshold: float | None = None,
        at_least: int | None = None,
        beam: int | None = None,
    ) -> Iterator[dict[str, Any]]:
        """The objects of `ooc-predict --json`, as the input is read.

        Parameters
        ----------
        top : int, default=0
            How many of the best labels, or of a chain's best paths, to add.
        marginals : bool, default=False
            Whether to add each row's probability of every label.
        explain : int, default=0
            How many of the features that add most to the answer's score to add, as `because`.
        spans : bool, default=False
            For a chain, whether to add its chunks as `spans`, each with start, end, label, text and probability.
        format : str, default=that of the training data
            The format of files. "text" is running text for a tagger, a sentence a line.
        id : str, default=the one given at ingest
            The column to add as `id`, or "tag" for VW's tag.
        data, lengths, legal_tags, no_legal_tags, fixed_tags, precision, back_off, threshold, at_least, beam
            As for `predict`.
        """
        data, id = self._runner.with_usual_id(data, id, format)
        shown = {"top": top, "marginals": marginals, "explain": explain, "spans": spans, "id": id, "format": format}
        deciding = {"precision": precision, "back_off": back_off, "threshold": threshold, "at_least": at_least}
        request = request_of(legal_tags, no_legal_tags, fixed_tags, beam=beam, **deciding, **shown)

        def objects(found: Predictions) -> Iterator[dict[str, Any]]:
            unfinished: list[str] = []
            for piece in self._runner.lines.pieces(found):
                *whole, rest = piece.split("\n")
                if whole:
                    whole[0], unfinished = "".join([*unfinished, whole[0]]), []
                unfinished.append(rest)
                yield from map(json.loads, whole)

        def empty() -> dict[str, Any]:
            extras = {"top" if self.kind == "chain" else "items": top, "marginals": marginals, "because": explain}
            extras |= {"spans": spans, "probabilities": precision is not None and not spans}
            return {"labels": []} | {key: [] for key, wanted in extras.items() if wanted}

        return self._runner.results(data, lengths, fixed_tags, request, objects, empty)

    def write_table(self, data: Any, output: FilePath, *, keep: Any = (), **options: Any) -> int:
        """Write the table of `ooc-predict -o`, as the input is read, and return its number of rows.

        Parameters
        ----------
        data : as for `predict`
        output : path
            A .csv, .tsv, .jsonl or .parquet file. It is replaced atomically.
        keep : str or list of str, default=()
            Columns of the input to copy.
        **options
            Those of `stream`, but for `lengths` and `fixed_tags`.
        """
        check_keywords("Model.write_table", options, options_of(PredictOptions).keys() - {"fixed_tags", "echo"})
        data, options["id"] = self._runner.with_usual_id(data, options.get("id"), options.get("format"))
        request = self._runner.for_data(request_of(output=os.fspath(output), keep=keep, **options), data)
        check_table_path(output, [])
        return write_predictions(self._header, request, self._runner.tiles(data, request))

    def probabilities(
        self,
        data: Any,
        *,
        lengths: Any = None,
        legal_tags: bool | None = None,
        no_legal_tags: bool = False,
        fixed_tags: Any = False,
        beam: int | None = None,
    ) -> Any:
        """An array [rows, labels]; for sequences, a list of them. The parameters are those of `predict`."""
        if not self._header.has_probabilities:
            raise UsageError(f"This {self.kind} model has no probabilities. Use scores(), or train it again.")
        request = request_of(legal_tags, no_legal_tags, fixed_tags, marginals=True, beam=beam)
        return self._runner.arrays(data, lengths, fixed_tags, request)

    def scores(self, data: Any, *, lengths: Any = None, beam: int | None = None) -> Any:
        """As `probabilities`, but the linear scores. The parameters are those of `predict`.

        A tree's are the sums along each path. A label tree's are its probabilities.
        """
        if self.kind == "chain":
            raise UsageError("A chain scores whole paths, not rows. Use probabilities(), or stream(top=K).")
        return self._runner.arrays(data, lengths, False, request_of(scores=True, beam=beam))

    def evaluate(
        self,
        data: Any,
        labels: Any = None,
        *,
        lengths: Any = None,
        top: int = 0,
        legal_tags: bool | None = None,
        no_legal_tags: bool = False,
        precision: float | None = None,
        back_off: bool = False,
        threshold: float | None = None,
        at_least: int | None = None,
        beam: int | None = None,
    ) -> dict[str, Any]:
        """The scores of `ooc-eval --json`.

        Parameters
        ----------
        labels : array-like, default=None
            The true label, or list of labels, of each row or sequence. Files hold their own.
        top : int, default=0
            Adds precision, recall and nDCG among this many best labels.
        data, lengths, legal_tags, no_legal_tags, precision, back_off, threshold, at_least, beam
            As for `predict`.
        """
        options = EvalOptions(
            top=top,
            legal_tags=bool(legal_tags),
            no_legal_tags=no_legal_tags or legal_tags is False,
            precision=precision,
            back_off=back_off,
            threshold=threshold,
            at_least=at_least,
            beam=beam,
        )
        (predictor, watch), reading = self._runner.ready(request_for(self._header, options)), Reading(names=False)
        batches = watch.batches(self._runner.read(data, lengths, labels, reading), reading, Logged())
        scores = score_batches(predictor, batches, options, Logged())
        return scores | {"per_label": {name: row.copy() for name, row in scores["per_label"].items()}}

    def weights(self) -> Weights:
        """Every non-zero weight, with names. All of them are read into memory."""
        return read_weights(self._saved)

    def transform(self, data: Any, *, lengths: Any = None) -> Any:
        """The rows as the model scores them: a sparse matrix [rows, features] that `weights().matrix` multiplies.

        They are scaled as in training, and have the constant. The parameters are those of `predict`.
        """
        reading = Reading(names=False, labels=False, labels_required=False)
        request = self._runner.for_data(request_of(), data)
        return transformed_rows(self._saved, self._runner.read(data, lengths, None, reading, request))

    def describe(self) -> dict[str, Any]:
        """The object of `ooc-inspect MODEL --json`."""
        return json.loads(json.dumps(describe_model(self._saved)))

    def save(self, path: FilePath) -> None:
        """Write a copy to `path`, atomically. Nothing but a model is replaced."""
        from ooc.training.destinations import check_model_path

        check_model_path(path)
        originals = [Path(self._saved.file.name)] if os.path.isfile(self._saved.file.name) else []
        with writer_lock(path), no_more_readable_than(*originals):
            self._saved.verify()
            with replace_file(path) as file:
                file.writelines(self._contents())

    def close(self) -> None:
        """Release the weights and the file. Garbage collection does so too."""
        self._runner.release()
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


def check_pickle_version(version: int) -> None:
    if version > PICKLE_VERSION:
        raise StorageError(f"The pickle has format version {version}, which only a newer ooc reads. Upgrade ooc.")


def _from_bytes(contents: bytes, memory: Size, version: int = 1) -> Model:
    """Pickles name this function, so it keeps its name and place."""
    check_pickle_version(version)
    return Model(SavedModel(io.BytesIO(contents), "the pickled model"), memory)
