"""A model's quality on labelled batches."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ooc.model.header import ModelHeader
from ooc.model.saved import SavedModel
from ooc.options.predict import EvalOptions, ModelOptions, PredictOptions
from ooc.prediction.ancestors import AncestorTally, taxonomy_of
from ooc.prediction.label_tree import unlisted_probability
from ooc.prediction.metrics import ChunkTally, KeyedSums, RankTally, ReliabilityTally, RocTally, Tally, ratio
from ooc.prediction.predictor import Predictor
from ooc.prediction.request import has_two_classes
from ooc.prediction.tags import find_spelling
from ooc.prediction.tiles import NO_ANSWER, Predictions
from ooc.prediction.truth import TrueLabels, row_weights, true_pairs
from ooc_ingest.base.batch import Batch
from ooc_ingest.base.errors import DataError, UsageError
from ooc_ingest.base.escaping import quoted
from ooc_ingest.base.option import options_of
from ooc_ingest.base.progress import Progress
from ooc_ingest.base.ranges import offsets_of

SET_RANKINGS = (("precision", 1), ("precision", 3), ("precision", 5), ("ndcg", 3), ("ndcg", 5), ("recall", 5))
LOWER_IS_BETTER = frozenset({"log_loss", "calibration_error", "tree_error"})
_CONFUSIONS = 20
_MOST_KEPT_ROWS = 1 << 17
_LISTED_IN_SET = 1024  # of a label tree's best labels. For the log loss, the others have the probability 0.
_EPSILON = np.finfo(np.float64).eps  # the log loss takes a probability for at least this, as scikit-learn's does
_CANDIDATES = 64  # of a label tree's best labels, among which its threshold is fitted
_BIN_SHIFT = 14  # the threshold's histogram keeps a float32's sign, exponent and 9 more bits


@dataclass(frozen=True)
class Scores:
    """`scores` is what `ooc-eval --json` prints."""

    scores: dict[str, Any]
    reliability: np.ndarray | None = None  # the sums of a ReliabilityTally
    rows: np.ndarray | None = None  # [2, rows], unless they are very many: each one's weight, and 1 if it is right


def evaluate(
    model: SavedModel, batches: Iterable[Batch], memory: int, weighted: bool = False, probabilities: bool = True
) -> Scores:
    """With the default options. `memory` is what this may add to the process.

    If `weighted`, each row counts by its weight. Without `probabilities`, the scores that judge those are left out.
    """
    scorecard = _Scorecard(Predictor(model, memory), EvalOptions(), weighted, probabilities)
    scores = scorecard.run(batches)
    rows = np.hstack(scorecard.first_rows) if scores["rows"] <= _MOST_KEPT_ROWS else None
    return Scores(scores, scorecard.reliability.sums if probabilities else None, rows)


def request_for(header: ModelHeader, options: EvalOptions) -> PredictOptions:
    """The labels that must be predicted for an evaluation."""
    if options.top and header.kind == "chain":
        raise UsageError("--top ranks each row's labels, and a chain ranks whole paths. Leave it out.")
    top = max(options.top, *(k * header.multilabel for _, k in SET_RANKINGS))
    deciding = {name: getattr(options, name) for name in options_of(ModelOptions)}
    return PredictOptions(top=top, scores=has_two_classes(header), **deciding)


def score_batches(
    predictor: Predictor, batches: Iterable[Batch], options: EvalOptions, log: Progress
) -> dict[str, Any]:
    """What `ooc-eval --json` prints. Every row counts once, whatever its weight."""
    scores = _Scorecard(predictor, options, weighted=False, probabilities=True).run(batches)
    if "sequences" in scores and "chunk_f1" not in scores:
        shown = ", ".join(map(quoted, predictor.header.labels[:3]))
        log.note(f"No chunk scores: labels such as {shown} are not one tag an item, spelt like B-PER, B_PER or PER-B.")
    return scores


def fit_threshold(model: SavedModel, batches: Iterable[Batch], memory: int) -> float:
    """The score above which a multilabel model's label sets have the highest micro F1 on these rows."""
    bins = 1 << (32 - _BIN_SHIFT)
    predicted, correct, true = np.zeros(bins, np.int64), np.zeros(bins, np.int64), 0
    predictor, numbering = Predictor(model, memory * 3 // 4), TrueLabels(model.header)
    every_label = not model.header.is_label_tree
    request = PredictOptions(scores=True) if every_label else PredictOptions(top=_CANDIDATES, threshold=1.0)

    def bins_of(scores: np.ndarray) -> np.ndarray:
        return (_flip_negatives((scores + 0.0).astype(np.float32).view(np.int32)) >> _BIN_SHIFT) + bins // 2

    for batch in batches:
        true_labels = numbering.of(batch)
        for predictions in predictor.predict(batch, request):
            rows, labels = true_pairs(predictions, true_labels)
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


class _Scorecard:
    """Every score that suits a model, summed a tile at a time."""

    def __init__(self, predictor: Predictor, options: EvalOptions, weighted: bool, probabilities: bool) -> None:
        self._predictor, self._header, self._weighted = predictor, predictor.header, weighted
        header = self._header
        self._labels = TrueLabels(header)
        self._outcomes = len(self._labels.names)
        self._request = request_for(header, options)
        self._judges_probabilities = probabilities and header.has_probabilities
        if self._judges_probabilities and header.is_label_tree:
            listed = _LISTED_IN_SET if header.multilabel or header.version < 3 else header.calibration.competitors
            self._request = replace(self._request, top=max(self._request.top, listed))
        elif self._judges_probabilities:
            self._request = replace(self._request, marginals=True)
        self._rows = self._sequences = 0
        self.first_rows: list[np.ndarray] = []  # see Scores.rows
        self._weight = self._right_weight = self._log_loss = 0.0
        self._answered = np.zeros(3)  # under --precision, the weight of rows answered, of answers, and of right ones
        self._tally, self._ranks, self._confusions = Tally(), RankTally(), KeyedSums(1)
        self._roc, self.reliability = RocTally(), ReliabilityTally()
        self._rankings = [*SET_RANKINGS] * header.multilabel
        self._rankings += [(name, options.top) for name in ("precision", "recall", "ndcg") if options.top]
        self._chunks: ChunkTally | None = None
        self._looked_for_chunks = header.multilabel
        taxonomy = taxonomy_of(header)
        self._ancestors = None if taxonomy is None else AncestorTally(taxonomy, header.recipe.label_path)

    def run(self, batches: Iterable[Batch]) -> dict[str, Any]:
        for batch in batches:
            true_labels = self._labels.of(batch)
            for predictions in self._predictor.predict(batch, self._request):
                self._add(predictions, *true_pairs(predictions, true_labels))
        if not self._rows:
            raise DataError("There are no rows to evaluate on. Check that the input isn't empty.")
        return self._scores()

    def _add(self, predictions: Predictions, rows: np.ndarray, true: np.ndarray) -> None:
        """`rows` and `true` are the tile's true (row, label) pairs."""
        tile, names = predictions.tile, self._labels.names
        weights = row_weights(tile) if self._weighted else np.ones(tile.rows)
        guessed_rows, guessed = predictions.pairs(slice(0, tile.rows))
        if self._header.multilabel:
            right = np.isin(rows * len(names) + true, guessed_rows * len(names) + guessed, assume_unique=True)
        else:
            right = guessed == true
            self._confusions.add(true[~right] << 32 | guessed[~right], weights[None, ~right])
        right_sizes, guessed_sizes, true_sizes = (
            np.bincount(owners, minlength=tile.rows) for owners in (rows[right], guessed_rows, rows)
        )
        self._rows += tile.rows
        self._weight += weights.sum()
        is_right = (right_sizes == guessed_sizes) & (right_sizes == true_sizes)
        self._right_weight += weights[is_right].sum()
        if self._rows <= _MOST_KEPT_ROWS:
            self.first_rows.append(np.array([weights, is_right]))
        self._tally.add((rows[right], true[right]), (guessed_rows, guessed), (rows, true), weights)
        if self._rankings and predictions.top is not None:
            self._ranks.add(predictions.top[:, : max(k for _, k in self._rankings)], rows, true, weights)
        if self._ancestors is not None:
            self._ancestors.add(names, (offsets_of(guessed_sizes), guessed), (offsets_of(true_sizes), true), weights)
        if tile.sequence_indptr is not None:
            self._add_sequences(guessed, true, tile.sequence_indptr, weights)
        if self._request.scores and predictions.scores is not None:
            self._roc.add_scores(predictions.scores[:, 1] - predictions.scores[:, 0], true == 1, weights)
        if self._judges_probabilities and tile.rows:
            self._add_probabilities(predictions, rows, true, weights)
        if predictions.answers is not None:
            answered = weights[predictions.answers != NO_ANSWER].sum()
            self._answered += [answered, answered, weights[self._are_right(predictions.answers, true)].sum()]
        elif self._request.precision is not None:
            self._answered += [weights[guessed_sizes > 0].sum(), weights @ guessed_sizes, weights @ right_sizes]

    def _add_sequences(self, guessed: np.ndarray, true: np.ndarray, bounds: np.ndarray, weights: np.ndarray) -> None:
        self._sequences += len(bounds) - 1
        if not self._looked_for_chunks and (spelling := find_spelling(self._header.labels)):
            self._chunks = ChunkTally(spelling)
        self._looked_for_chunks = True
        if self._chunks is not None:
            self._chunks.add_tags(self._labels.names, guessed, true, bounds, weights)

    def _are_right(self, answers: np.ndarray, true: np.ndarray) -> np.ndarray:
        """Under --back-off, an answer is right if it is the true label or one of its ancestors."""
        if not self._request.back_off:
            return answers == true
        ancestry, names = self._predictor.ancestry, self._predictor.answer_names
        given = ancestry.nodes_of([names[answer] for answer in answers.tolist()])
        return ancestry.is_under(ancestry.nodes_of([self._labels.names[label] for label in true.tolist()]), given)

    def _add_probabilities(
        self, predictions: Predictions, rows: np.ndarray, true: np.ndarray, weights: np.ndarray
    ) -> None:
        if (values := predictions.marginals) is not None:
            best = values.argmax(axis=1)
            of_true = np.where(true < self._outcomes, values[rows, np.minimum(true, self._outcomes - 1)], 0)
        else:
            assert predictions.top is not None and predictions.top_values is not None
            best, values = predictions.top[:, 0], np.nan_to_num(predictions.top_values)
            of_true = self._listed_probabilities(predictions.top, predictions.top_values, rows, true)
        best_is_true = np.bincount(rows, best[rows] == true, len(values))
        self.reliability.add(values.max(axis=1), best_is_true, weights)
        losses = -np.log(np.maximum(of_true, _EPSILON))
        if self._header.multilabel:  # the mean over the labels of each one's loss as a choice between two classes
            losses = (losses + np.log(np.maximum(1 - of_true, _EPSILON))) / self._outcomes
            self._log_loss -= weights @ np.log(np.maximum(1 - values, _EPSILON)).sum(axis=1) / self._outcomes
        self._log_loss += weights[rows] @ losses

    def _listed_probabilities(
        self, top: np.ndarray, values: np.ndarray, rows: np.ndarray, true: np.ndarray
    ) -> np.ndarray:
        """The probability of each true label, from a label tree's best labels."""
        found = np.zeros(len(true))
        if self._header.version >= 3 and not self._header.multilabel:
            top, values = (array[:, : self._header.calibration.competitors] for array in (top, values))
            found = unlisted_probability(values, self._outcomes) * (true < self._outcomes)
        listed = (np.arange(len(top))[:, None] << 32 | top & np.int64(0xFFFFFFFF)).ravel()
        places = np.flatnonzero(np.isin(listed, rows << 32 | true))
        _, pairs, hits = np.intersect1d(rows << 32 | true, listed[places], assume_unique=True, return_indices=True)
        found[pairs] = values.ravel()[places[hits]]
        return found

    def _scores(self) -> dict[str, Any]:
        scores: dict[str, Any] = {"rows": self._rows}
        if self._sequences:
            scores["sequences"] = self._sequences
        if self._request.precision is not None:
            rows, answers, right = self._answered
            scores |= {"coverage": ratio(rows, self._weight), "precision": ratio(right, answers)}
        scores |= {"accuracy": ratio(self._right_weight, self._weight), "macro_f1": self._tally.macro_f1()}
        per_label = self._tally.per_class(self._labels.names)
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
            per_label = dict(sorted(self._chunks.per_class(list(self._chunks.chunker.kinds)).items()))
        scores |= self._roc.scores()
        if self._judges_probabilities:
            scores["log_loss"] = ratio(self._log_loss, self._weight)
            scores["calibration_error"] = self.reliability.calibration_error()
        if not self._header.multilabel:
            scores["confusions"] = self._commonest_confusions()
        return scores | {"per_label": per_label, "unseen_labels": unseen}

    def _commonest_confusions(self) -> list[dict[str, Any]]:
        (pairs, (counts,)), names = self._confusions.merged(), self._labels.names
        commonest = np.argsort(-counts, kind="stable")[:_CONFUSIONS]
        return [
            {
                "label": names[pair >> 32],
                "predicted": names[pair & 0xFFFFFFFF],
                "count": count if self._weighted else int(count),
            }
            for pair, count in zip(pairs[commonest].tolist(), counts[commonest].tolist(), strict=True)
        ]
