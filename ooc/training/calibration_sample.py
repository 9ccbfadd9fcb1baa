"""What a calibrator is fitted on: the best labels of an even sample of held-out rows, their scores and the truth."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ooc.model.calibration import COMPETITORS
from ooc.options.predict import PredictOptions
from ooc.prediction.flat import best_outcomes
from ooc.prediction.predictor import Predictor
from ooc.prediction.tiles import Predictions
from ooc.prediction.truth import TrueLabels, row_weights, true_pairs
from ooc.registry import LABEL_TREE
from ooc_ingest.base.batch import Batch

_MOST_CELLS = 1 << 20  # of rows times candidates
_CELL_BYTES = 64  # in the sample, and while it is worked on
_GOLDEN_RATIO = 0.6180339887498949  # its multiples are spread evenly, in step with no period of the rows


class Sample(NamedTuple):
    """A row's candidates are its best labels in order, and then a linear model's other labels, in groups by rank."""

    labels: np.ndarray  # int32 [rows, best labels]; -1 where a label tree found no more
    scores: np.ndarray  # float32 [rows, candidates]: a score or a group's mean, a chain's log marginal, or a cost
    sizes: np.ndarray  # float32 [rows, candidates]: the labels that each stands for
    hits: np.ndarray  # float32 [rows, candidates]: how many of those are true
    truth: np.ndarray  # [rows]: the true label, or -1 if the model lacks it; for label sets, the number of true labels
    weights: np.ndarray  # [rows], scaled so that their sum is the effective number of rows
    familiar: np.ndarray  # bool [rows]: whether the model knows one of the row's features
    draws: np.ndarray  # [rows], from 0 to 1: the rows with the lowest are kept

    def rows(self, which: slice | np.ndarray) -> Sample:
        return Sample._make(array[which] for array in self)


def collect_sample(predictor: Predictor, batches: Iterable[Batch], memory: int) -> Sample | None:
    """None if no row has a weight."""
    header, numbering = predictor.header, TrueLabels(predictor.header)
    outcomes = len(numbering.names)
    listed = min(COMPETITORS * (1 + header.multilabel), outcomes)
    requests = {LABEL_TREE: PredictOptions(top=listed), "chain": PredictOptions(marginals=True)}
    request = requests.get(header.kind, PredictOptions(scores=True))
    most_rows = max(min(_MOST_CELLS, memory // _CELL_BYTES) // (listed + 4), 100)
    parts: list[Sample] = []
    seen, held, share = 0, 0, 1.0
    for batch in batches:
        true_labels, familiar = numbering.of(batch), None
        for found in predictor.predict(batch, request) if batch.rows else ():
            tile = found.tile
            familiar = predictor.familiar_rows(tile.batch) if familiar is None else familiar
            rows, true = true_pairs(found, true_labels)
            truth = np.bincount(rows, minlength=tile.rows) if header.multilabel else np.where(true < outcomes, true, -1)
            candidates = _candidates(found, rows[true < outcomes], true[true < outcomes], listed)
            draws = np.arange(seen, seen + tile.rows) * _GOLDEN_RATIO % 1
            part = Sample(*candidates, truth, row_weights(tile), familiar[tile.start : tile.stop], draws)
            parts.append(part.rows((draws < share) & (part.weights > 0)))
            seen, held = seen + tile.rows, held + len(parts[-1].draws)
            while held > most_rows:
                share *= 0.75
                parts = [part.rows(part.draws < share) for part in parts]
                held = sum(len(part.draws) for part in parts)
    if not held:
        return None
    sample = Sample._make(map(np.concatenate, zip(*parts, strict=True)))
    return sample._replace(weights=sample.weights * sample.weights.sum() / (sample.weights @ sample.weights))


def _candidates(
    found: Predictions, rows: np.ndarray, true: np.ndarray, listed: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The first four fields of a Sample. `rows` and `true` are the tile's true (row, label) pairs."""
    if found.top is not None and found.top_scores is not None:
        every, labels, scores = None, found.top, found.top_scores
    else:
        every = found.scores if found.marginals is None else np.log(np.maximum(found.marginals, 1e-30))
        assert every is not None
        labels = np.empty((len(every), listed), np.int32)
        best_outcomes(every, labels)
        scores = np.take_along_axis(every, labels, axis=1)
    pairs, ranks = np.nonzero(labels[rows] == true[:, None])
    sizes, hits = (labels >= 0).astype(np.float32), np.zeros(labels.shape, np.float32)
    hits[rows[pairs], ranks] = 1
    if every is not None and every.shape[1] > listed:
        unlisted = np.ones(len(true), bool)
        unlisted[pairs] = False
        groups = _groups(every, rows[unlisted], true[unlisted], listed)
        scores, sizes, hits = (np.hstack(both) for both in zip((scores, sizes, hits), groups, strict=True))
    return labels, scores.astype(np.float32), sizes, hits


def _groups(every: np.ndarray, rows: np.ndarray, true: np.ndarray, listed: int) -> tuple[np.ndarray, ...]:
    """The mean scores, sizes and hits of the labels below the listed ones, in groups that double in size."""
    others = -np.sort(-every.astype(np.float32), axis=1)[:, listed:]
    starts = listed // 2 * (2 ** np.arange(32) - 1)
    starts = starts[starts < others.shape[1]]
    sizes = np.diff(starts, append=others.shape[1]).astype(np.float32)
    hits = np.zeros((len(every), len(starts)), np.float32)
    group = (others[:, starts[1:]][rows] >= every[rows, true].astype(np.float32)[:, None]).sum(axis=1)
    np.add.at(hits, (rows, group), 1)
    return np.add.reduceat(others, starts, axis=1) / sizes, np.broadcast_to(sizes, hits.shape), np.minimum(hits, sizes)
