"""The loss, and the weight of each row in it: all that a process needs besides the store."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ooc.data.dataset import Dataset, total_weight
from ooc.losses.base import Loss, Rows
from ooc.model.family_weights import FamilyWeights
from ooc.model.scaling import idf_of
from ooc.options.train import ROW_SCALES, TrainOptions
from ooc_ingest.base.errors import DataError, UsageError
from ooc_ingest.base.escaping import quoted
from ooc_ingest.store import Store

if TYPE_CHECKING:
    from ooc.data.concentration import Concentration
    from ooc_ingest.store.merging import FeatureMarginals
    from ooc_ingest.store.segment import Segment

_LARGEST_VALUE = 1e16  # sums of squares must fit in float32


@dataclass(frozen=True)
class Problem:
    loss: Loss
    scale: str = "none"
    label_weights: np.ndarray | None = None  # float64 [labels]
    valid_fraction: float = 0.0
    constant: str | None = None  # "bias" or the unpenalised "intercept": every row has the feature CONSTANT
    total_weight: float = 0.0  # of the store's rows; only `standard` scaling needs it
    family_weights: FamilyWeights | None = None
    fold: tuple[float, float] = (0.0, 0.0)  # a further range of draws that is held out
    concentration: Concentration | None = None  # under tfdc

    @classmethod
    def of(cls, store: Dataset, loss: Loss, options: TrainOptions) -> Problem:
        whole = total_weight(store) if options.scale == "standard" else 0.0
        constant = None if options.bias and store.recipe.bias else options.constant
        return cls(
            loss=loss,
            scale=options.scale or "none",
            label_weights=class_weights(store, options),
            valid_fraction=options.valid_fraction or 0.0,
            constant=constant,
            total_weight=whole,
            family_weights=FamilyWeights.named(store.recipe, options.feature_weight),
            fold=options.fold,
            concentration=store.concentration(options) if options.scale == "tfdc" else None,
        )

    @property
    def scales_columns(self) -> bool:
        """Whether `column_scale` is anything but ones. tf-idf scales rows too, and so can't be folded into weights."""
        return self.scale in ("maxabs", "standard", "idf") or (self.family_weights is not None and not self.scales_rows)

    @property
    def scales_rows(self) -> bool:
        return self.scale in ROW_SCALES

    def idf(self, keys: np.ndarray, counts: np.ndarray, rows: int) -> np.ndarray:
        """Where rows are scaled, each column's factor. tf is tf-idf with an idf of 1.

        tfdc takes the geometric mean of the idf and the concentration.
        """
        if self.concentration is not None:
            return np.sqrt(idf_of(counts, rows) * self.concentration.of(keys))
        return idf_of(counts, rows) if self.scale == "tfidf" else np.ones(len(counts))

    def rows(self, segment: Segment) -> Rows:
        """A segment's truth. Held-out rows stay, with weight 0."""
        label_indptr, labels, own_weights, sequence_indptr, draws = segment.targets()
        weights = np.ones(segment.rows) if own_weights is None else own_weights.astype(np.float64)
        weights[(draws < self.valid_fraction) | ((draws >= self.fold[0]) & (draws < self.fold[1]))] = 0
        if self.label_weights is not None:
            weights *= row_factors(self.label_weights, label_indptr, labels)
        if not self.loss.sequential or sequence_indptr is None:
            sequence_indptr = np.zeros(0, np.int64)
        elif (np.repeat(weights[sequence_indptr[:-1]], np.diff(sequence_indptr)) != weights).any():
            raise DataError(
                "the store has a sequence whose rows differ in weight, but a chain weighs whole sequences. "
                "Give a sequence's rows one weight, or train --model softmax."
            )
        label_indptr, labels = self.loss.encode(label_indptr, labels)
        return Rows(label_indptr.astype(np.int64), labels.astype(np.int32), weights, sequence_indptr.astype(np.int64))

    def column_scale(self, marginals: FeatureMarginals, rows: int) -> np.ndarray:
        if marginals.maxabs.max(initial=0) > _LARGEST_VALUE:
            raise DataError(
                f"the store has a value of {marginals.maxabs.max():.3g}, and training takes none above "
                f"{_LARGEST_VALUE:g}. Ingest again with --values log or --normalize l2, or --ignore that feature."
            )
        scale = self._unweighted_scale(marginals, rows)
        if self.family_weights is None or self.scales_rows:
            return scale
        return scale * self.family_weights.of(marginals.keys)

    def _unweighted_scale(self, marginals: FeatureMarginals, rows: int) -> np.ndarray:
        if self.scale == "maxabs":
            return 1 / marginals.maxabs.astype(np.float64)
        if self.scale == "standard":
            return 1 / _spread(marginals, rows, self.total_weight)
        if self.scale == "idf":
            return idf_of(marginals.count, rows)
        return np.ones(len(marginals.keys))

    def column_squares(self, store: Store) -> tuple[float, float]:
        """The weighted sum of squares of all the scaled columns, and of the longest. Not where rows are scaled."""
        squares = longest = 0.0
        for some in store.feature_marginals(1 << 16):
            scaled = some.squares * self.column_scale(some, store.rows) ** 2
            squares, longest = squares + float(scaled.sum()), float(scaled.max(initial=longest))
        return squares, longest


def class_weights(store: Store, options: TrainOptions) -> np.ndarray | None:
    """float64 [labels], under --class-weight."""
    if not options.class_weight:
        return None
    if options.class_weight == "balanced":
        return _balancing_weights(store)
    return _named_weights(store, options.class_weight)


def row_factors(label_weights: np.ndarray, label_indptr: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """For each row, the mean of its labels' weights, or 1 if it has none."""
    counts = np.diff(label_indptr)
    sums = np.bincount(np.repeat(np.arange(len(counts)), counts), label_weights[labels], len(counts))
    return np.where(counts > 0, sums / np.maximum(counts, 1), 1)


def _spread(marginals: FeatureMarginals, rows: int, whole: float) -> np.ndarray:
    """The standard deviation of a column of numbers. One that is constant or mostly 0 is only brought within 1.

    That leaves words and categories alone, whose rarest would otherwise become the largest.
    """
    mean_square = marginals.squares / whole
    variance = mean_square - (marginals.total / whole) ** 2
    is_ones = (marginals.maxabs == 1) & (marginals.squares == marginals.total)
    is_number = marginals.count >= rows / 2
    return np.where(is_number & ~is_ones & (variance > 1e-12 * mean_square), np.abs(variance) ** 0.5, marginals.maxabs)


def _balancing_weights(store: Store) -> np.ndarray:
    """The rows' total weight / (labels * each label's total weight)."""
    whole, totals = total_weight(store), np.zeros(len(store.labels))
    for segment in store.segments:
        label_indptr, labels, weights, _, _ = segment.targets()
        weights = np.ones(segment.rows) if weights is None else weights
        totals += np.bincount(labels, np.repeat(weights, np.diff(label_indptr)), len(totals))
    return whole / (len(totals) * np.where(totals > 0, totals, whole or 1.0))


def _named_weights(store: Store, named: dict[str, float]) -> np.ndarray:
    numbers, weights = {label: number for number, label in enumerate(store.labels)}, np.ones(len(store.labels))
    for label, weight in named.items():
        number = numbers.get(label, numbers.get(store.recipe.label_name(label)))
        if number is None:
            raise UsageError(
                f"--class-weight names {quoted(label)}, which is not a label of {store.path}. ooc-inspect lists them."
            )
        weights[number] = weight
    return weights
