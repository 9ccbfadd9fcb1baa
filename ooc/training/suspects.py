"""--suspects: the training rows whose labels look wrong.

A model fits a wrong label along with the right ones, so each row is judged by a model that has not seen it. A few are
trained roughly, each without one fold of the rows.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ooc.model.header import ModelHeader
from ooc.model.saved import load_model
from ooc.options.predict import PredictOptions
from ooc.options.train import TrainOptions
from ooc.prediction.predictor import Predictor
from ooc.prediction.table_files import write_table
from ooc.prediction.tiles import Predictions
from ooc.prediction.truth import TrueLabels, true_pairs
from ooc.training.auto.trials import held_out_model
from ooc.training.context import Run
from ooc.training.validation import segment_bytes, small_batches, spare_memory
from ooc_ingest.base.batch import Batch
from ooc_ingest.base.ranges import offsets_of
from ooc_ingest.store import Store

MOST_SUSPECTS = 100_000
FEW_NONZEROS = 10_000_000
_FOLDS, _FOLDS_IF_FEW = 3, 5
_RANKED_LABELS = 100  # of a row's best. A label below them is taken to have no probability
_ROWS_A_PIECE = 4096


class Suspects(NamedTuple):
    rows: np.ndarray  # in the store, from 0
    labels: np.ndarray  # as indexes of the model's outcomes
    predicted: np.ndarray
    label_probabilities: np.ndarray
    predicted_probabilities: np.ndarray

    @classmethod
    def none(cls) -> Suspects:
        return cls(*np.empty((3, 0), np.int64), *np.empty((2, 0)))

    def first(self, count: int) -> Suspects:
        return Suspects(*(array[:count] for array in self))

    def likeliest(self, others: list[Suspects]) -> Suspects:
        """Of these and the others, those whose own label is the least probable, in order."""
        joined = Suspects(*map(np.concatenate, zip(self, *others, strict=True)))
        order = np.lexsort((joined.rows, -joined.predicted_probabilities, joined.label_probabilities))
        return Suspects(*(array[order[:MOST_SUSPECTS]] for array in joined))


def find_suspects(run: Run, options: TrainOptions, header: ModelHeader) -> Suspects:
    """`options` made the model whose header this is. Its calibrator serves the folds' models too."""
    suspects = Suspects.none()
    folds = _FOLDS_IF_FEW if run.store.nonzeros <= FEW_NONZEROS else _FOLDS
    for fold in itertools.pairwise(np.linspace(0, 1, folds + 1).tolist()):
        if not _splits(run.store, fold):
            continue
        path = held_out_model(run, replace(options, late_fraction=0.0), fold)
        with load_model(path) as model, spare_memory(run.budget, segment_bytes(run.store)) as memory:
            model.header = replace(model.header, calibrator=header.calibrator)
            predictor, found, waiting = Predictor(model, memory), [], 0
            for some in _disagreements(predictor, _rows_in(run.store, fold)):
                found.append(some)
                waiting += len(some.rows)
                if waiting > MOST_SUSPECTS:
                    suspects, found, waiting = suspects.likeliest(found), [], 0
            suspects = suspects.likeliest(found)
        path.unlink()
    return suspects


def _is_in(draws: np.ndarray, fold: tuple[float, float]) -> np.ndarray:
    return (draws >= fold[0]) & (draws < fold[1])


def _splits(store: Store, fold: tuple[float, float]) -> bool:
    inside = sum(int(_is_in(segment.targets().draws, fold).sum()) for segment in store.segments)
    return 0 < inside < store.rows


def _rows_in(store: Store, fold: tuple[float, float]) -> Iterator[tuple[Batch, np.ndarray]]:
    """Small batches, each with its rows' places in the store."""
    first = 0
    for segment in store.segments:
        wanted = _is_in(segment.targets().draws, fold)
        places = first + np.flatnonzero(wanted)
        for batch in small_batches(store, segment, wanted):
            yield batch, places[: batch.rows]
            places = places[batch.rows :]
        first += segment.rows


def _disagreements(predictor: Predictor, batches: Iterator[tuple[Batch, np.ndarray]]) -> Iterator[Suspects]:
    """The rows' labels that are less probable than one that the row lacks."""
    header, truth = predictor.header, TrueLabels(predictor.header)
    ranked = PredictOptions(top=min(_RANKED_LABELS, len(header.outcomes)))
    request = PredictOptions(marginals=True) if header.loss.sequential else ranked
    for batch, places in batches:
        labels = truth.of(batch)
        for predictions in predictor.predict(batch, request):
            rows, true = true_pairs(predictions, labels)
            best, probabilities = _ranking(predictions)
            is_label = best[rows] == true[:, None]
            of_label = (probabilities[rows] * is_label).sum(axis=1)
            others = probabilities.copy()
            pairs, ranks = np.nonzero(is_label)
            others[rows[pairs], ranks] = 0
            rank = others.argmax(axis=1)[rows]
            found = Suspects(
                places[predictions.tile.start + rows], true, best[rows, rank], of_label, others[rows, rank]
            )
            doubted = found.predicted_probabilities > of_label
            if header.multilabel:  # where several labels may be right, a likelier one says little by itself
                doubted &= of_label < 0.1 * found.predicted_probabilities
            yield Suspects(*(array[doubted] for array in found))


def _ranking(predictions: Predictions) -> tuple[np.ndarray, np.ndarray]:
    """Labels [rows, some], and their probabilities."""
    if (marginals := predictions.marginals) is not None:
        return np.broadcast_to(np.arange(marginals.shape[1]), marginals.shape), marginals
    assert predictions.top is not None and predictions.top_values is not None
    return predictions.top, np.nan_to_num(predictions.top_values)


def suspect_cells(store: Store, header: ModelHeader, suspects: Suspects) -> list[list[Any]]:
    """A list of cells for each column. `probability` is that of any label but the row's."""
    names = np.array(header.outcomes, object)
    rows = (suspects.rows + 1).tolist() if store.recipe.key is None else _keys_of(store, suspects.rows)
    wrong = 1 - suspects.label_probabilities
    return [rows, names[suspects.labels].tolist(), names[suspects.predicted].tolist(), wrong.tolist()]


def _keys_of(store: Store, rows: np.ndarray) -> list[str]:
    keys, firsts = [""] * len(rows), offsets_of(np.array([segment.rows for segment in store.segments]))
    owners = firsts.searchsorted(rows, "right") - 1
    for number in np.unique(owners).tolist():
        if (stored := store.segments[number].row_keys()) is not None:
            for at in np.flatnonzero(owners == number).tolist():
                keys[at] = stored[rows[at] - firsts[number]]
    return keys


def write_suspects(run: Run, header: ModelHeader, suspects: Suspects) -> None:
    assert run.given.suspects is not None
    cells = suspect_cells(run.store, header, suspects)
    pieces = (
        [column[first : first + _ROWS_A_PIECE] for column in cells]
        for first in range(0, len(suspects.rows), _ROWS_A_PIECE)
    )
    first_column: dict[str, Any] = {"row": int} if run.store.recipe.key is None else {"key": str}
    write_table(run.given.suspects, first_column | {"label": str, "predicted": str, "probability": float}, pieces)
