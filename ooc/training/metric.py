"""The score that a run is judged by: --metric, or the one that suits the data."""

from __future__ import annotations

from ooc.options.train import TrainOptions
from ooc.prediction.evaluation import LOWER_IS_BETTER
from ooc.prediction.tags import find_spelling
from ooc_ingest.store import Store

OF_PROBABILITIES = frozenset({"log_loss", "calibration_error"})
_DOMINANT_SHARE = 0.8  # of the rows. A model that always gives such a label has an accuracy that says little


def metric_for(store: Store, options: TrainOptions) -> str:
    if options.metric is not None:
        return options.metric
    if store.multilabel:
        return "micro_f1"
    if store.sequences and find_spelling(store.labels):
        return "chunk_f1"
    if options.class_weight or store.label_counts.max() <= _DOMINANT_SHARE * store.rows:
        return "accuracy"
    return "auc" if len(store.labels) == 2 and not store.sequences else "macro_f1"


def signed(metric: str, score: float) -> float:
    """The score with its sign set so that higher is better."""
    return -score if metric in LOWER_IS_BETTER else score
