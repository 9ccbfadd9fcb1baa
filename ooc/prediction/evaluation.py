"""A model's quality on labelled batches."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ooc.model.header import ModelHeader
from ooc.model.saved import SavedModel
from ooc.options.predict import EvalOptions, ModelOptions, PredictOptions
from ooc.prediction.ancestors import AncestorTally, taxonomy_of
from ooc.prediction.metrics import ChunkTally, RankTally, Tally, ratio
from ooc.prediction.predictor import Predictor
from ooc.prediction.tags import find_spelling
from ooc.prediction.tiles import Predictions, row_place
from ooc_ingest.base.batch import Batch
from ooc_ingest.base.errors import DataError, UsageError
from ooc_ingest.base.escaping import quoted
from ooc_ingest.base.option import options_of
from ooc_ingest.base.progress import Progress
from ooc_ingest.base.ranges import offsets_of

SET_RANKINGS = (("precision", 1), ("precision", 3), ("precision", 5), ("ndcg", 3), ("ndcg", 5), ("recall", 5))
MAX_UNSEEN_LABELS = 100_000
_CANDIDATES = 64  # of a label tree's best labels, among which its threshold is fitted
_BIN_SHIFT = 14  # the threshold's histogram keeps a float32's sign, exponent and 9 more bits


@dataclass(frozen=True)
class Scores:
    """`scores` is what `ooc-eval --json` prints."""

    scores: dict[str, Any]

    @property
    def main_metric(self) -> str:
        return next(name for name in ("chunk_f1", "micro_f1", "accuracy") if name in self.scores)

    @property
    def main_score(self) -> float:
        return self.scores[self.main_metric]


def evaluate(model: SavedModel, batches: Iterable[Batch], memory: int) -> Scores:
    """With the default options. `memory` is what this may add to the process."""
    return Scores(score_batches(Predictor(model, memory), batches, EvalOptions(), Progress()))


def request_for(header: ModelHeader, options: EvalOptions) -> PredictOptions:
    """What must be predicted for an evaluation."""
    if options.top and header.kind == "chain":
        raise UsageError("--top ranks each row's labels, and a chain ranks whole paths. Leave it out.")
    top = max(options.top, *(k * header.multilabel for _, k in SET_RANKINGS))
    return PredictOptions(top=top, **{name: getattr(options, name) for name in options_of(ModelOptions)})


def score_batches(
    predictor: Predictor, batches: Iterable[Batch], options: EvalOptions, log: Progress
) -> dict[str, Any]:
    """What `ooc-eval --json` prints. Every row counts once, whatever its weight."""
    request, scorecard = request_for(predictor.header, options), _Scorecard(predictor.header, options.top)
    for batch in batches:
        true = scorecard.labels.of(batch)
        for predictions in predictor.predict(batch, request):
            scorecard.add(predictions, true)
    scores = scorecard.scores()
    if "sequences" in scores and "chunk_f1" not in scores:
        shown = ", ".join(map(quoted, predictor.header.labels[:3]))
        log.note(f"No chunk scores: labels such as {shown} are not one tag an item, spelt like B-PER, B_PER or PER-B.")
    return scores


def fit_threshold(model: SavedModel, batches: Iterable[Batch], memory: int) -> float:
    """The score above which a multilabel model's label sets have the highest micro F1 on these rows."""
    bins = 1 << (32 - _BIN_SHIFT)
    predicted, correct, true = np.zeros(bins, np.int64), np.zeros(bins, np.int64), 0
    predictor, numbering = Predictor(model, memory * 3 // 4), _TrueLabels(model.header)
    every_label = model.header.kind != "label-tree"
    request = PredictOptions(scores=True) if every_label else PredictOptions(top=_CANDIDATES, threshold=1.0)

    def bins_of(scores: np.ndarray) -> np.ndarray:
        return (_flip_negatives((scores + 0.0).astype(np.float32).view(np.int32)) >> _BIN_SHIFT) + bins // 2

    for batch in batches:
        true_labels = numbering.of(batch)
        for predictions in predictor.predict(batch, request):
            rows, labels = _true_pairs(predictions, true_labels)
            true += len(labels)
            if (scores := predictions.scores) is not None:
                known = labels < scores.shape[1]
                right = scores[rows[known], labels[known]]
            else:
                assert predictions.top is not None and predictions.top_values is not None
                pairs, ranks = np.nonzero(predictions.top[rows] == labels[:, None])
                scores, right = predictions.top_values[predictions.top >= 0], predictions.top_values[rows[pairs], ranks]
            np.add.at(predicted, bins_of(scores).ravel(), 1)
            np.add.at(correct, bins_of(right), 1)
    used = np.flatnonzero(predicted)[::-1]
    if not len(used):
        return 0.0
    best = int(np.argmax(np.cumsum(correct[used]) / (np.cumsum(predicted[used]) + true)))
    # Halfway between the lowest bin that is kept and the next one that holds a score.
    below = used[best + 1] + 1 if best + 1 < len(used) else used[best]
    edges = (np.array([used[best], below], np.int32) - bins // 2) << _BIN_SHIFT
    return float(_flip_negatives(edges - 1).view(np.float32).astype(np.float64).mean() - np.finfo(np.float32).tiny)


def _flip_negatives(bits: np.ndarray) -> np.ndarray:
    """Between a float32's bits and an int32 that sorts as the float does, either way."""
    return bits ^ ((bits >> 31) & 0x7FFFFFFF)


class _TrueLabels:
    """Numbers labels as the model's outcomes, and any others after those."""

    def __init__(self, header: ModelHeader) -> None:
        self.names = list(header.outcomes)
        self._numbers = {name: number for number, name in enumerate(self.names)}
        self._limit = len(self.names) + MAX_UNSEEN_LABELS
        self._multilabel = header.multilabel

    def of(self, batch: Batch) -> np.ndarray:
        counts = np.diff(batch.label_indptr)
        if not self._multilabel and (counts != 1).any():
            row = int(np.argmax(counts != 1))
            raise DataError(
                f"{row_place(batch, row)}: the row has {counts[row] or 'no'} labels, and the model predicts exactly "
                "one. Give each row its one true label, or use ooc-predict for rows without."
            )
        numbers = np.zeros(len(batch.label_names), np.int64)
        for index in np.flatnonzero(np.bincount(batch.labels)).tolist():
            name = batch.label_names[index]
            numbers[index] = self._numbers.setdefault(name, len(self.names))
            if len(self._numbers) > len(self.names):
                self.names.append(name)
        if len(self.names) > self._limit:
            raise DataError(
                f"{batch.source}: over {MAX_UNSEEN_LABELS:,} different labels that the model has never seen, such as "
                f"{self.names[-1][:60]!r}. Check that the labels stand where they did in the training data."
            )
        return numbers[batch.labels]


def _true_pairs(predictions: Predictions, true_labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The tile's (row, true label) pairs."""
    batch, start, stop, _ = predictions.tile
    indptr = batch.label_indptr[start : stop + 1]
    return np.repeat(np.arange(len(indptr) - 1), np.diff(indptr)), true_labels[indptr[0] : indptr[-1]]


class _Scorecard:
    def __init__(self, header: ModelHeader, top: int) -> None:
        self.labels = _TrueLabels(header)
        self._header = header
        self._rows = self._sequences = self._right_rows = 0
        self._tally, self._ranks = Tally(), RankTally()
        self._rankings = [*SET_RANKINGS] * header.multilabel
        self._rankings += [(name, top) for name in ("precision", "recall", "ndcg") if top]
        self._chunks: ChunkTally | None = None
        self._looked_for_chunks = header.multilabel
        taxonomy = taxonomy_of(header)
        self._ancestors = None if taxonomy is None else AncestorTally(taxonomy, header.recipe.label_path)

    def add(self, predictions: Predictions, true_labels: np.ndarray) -> None:
        tile, names = predictions.tile, self.labels.names
        rows, true = _true_pairs(predictions, true_labels)
        guessed_rows, guessed = predictions.pairs(slice(0, tile.rows))
        if self._header.multilabel:
            right = np.isin(rows * len(names) + true, guessed_rows * len(names) + guessed, assume_unique=True)
        else:
            right = guessed == true
        sizes = [np.bincount(owners, minlength=tile.rows) for owners in (rows[right], guessed_rows, rows)]
        self._rows += tile.rows
        self._right_rows += int(((sizes[0] == sizes[1]) & (sizes[0] == sizes[2])).sum())
        self._tally.add(true[right], guessed, true)
        if predictions.top is not None:
            self._ranks.add(predictions.top, rows, true)
        if self._ancestors is not None:
            self._ancestors.add(names, (offsets_of(sizes[1]), guessed), (offsets_of(sizes[2]), true))
        if tile.sequence_indptr is not None:
            self._sequences += len(tile.sequence_indptr) - 1
            if not self._looked_for_chunks and (spelling := find_spelling(self._header.labels)):
                self._chunks = ChunkTally(spelling)
            self._looked_for_chunks = True
            if self._chunks is not None:
                self._chunks.add_tags(names, guessed, true, tile.sequence_indptr)

    def scores(self) -> dict[str, Any]:
        if not self._rows:
            raise DataError("There are no rows to evaluate on. Check that the input isn't empty.")
        scores: dict[str, Any] = {"rows": self._rows}
        if self._sequences:
            scores["sequences"] = self._sequences
        scores |= {"accuracy": ratio(self._right_rows, self._rows), "macro_f1": self._tally.macro_f1()}
        per_label = self._tally.per_class(self.labels.names)
        trained = set(self._header.labels)
        unseen = {name: row["support"] for name, row in per_label.items() if row["support"] and name not in trained}
        if self._header.multilabel:
            scores["micro_f1"] = self._tally.micro()[2]
        scores |= {f"{name}_at_{k}": self._ranks.scores(k)[name] for name, k in self._rankings}
        if self._ancestors is not None:
            scores["hierarchical_f1"] = self._ancestors.f1()
            if self._header.tree is not None:
                scores["tree_error"] = self._ancestors.mean_distance()
        if self._chunks is not None:
            scores |= zip(("chunk_precision", "chunk_recall", "chunk_f1"), self._chunks.micro(), strict=True)
            per_label = dict(sorted(self._chunks.per_class(list(self._chunks.kinds)).items()))
        return scores | {"per_label": per_label, "unseen_labels": unseen}
