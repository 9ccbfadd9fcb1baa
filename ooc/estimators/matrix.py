"""What the classifiers of a matrix's rows share."""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Iterator, Mapping
from typing import Any, Self

import numpy as np
import scipy.sparse
from sklearn.base import ClassifierMixin
from sklearn.preprocessing import normalize
from sklearn.utils import check_random_state
from sklearn.utils.class_weight import compute_sample_weight
from sklearn.utils.multiclass import check_classification_targets, type_of_target
from sklearn.utils.validation import column_or_1d, validate_data

from ooc.api.runner import request_of
from ooc.estimators.fitting import StoreEstimator
from ooc_ingest.base.errors import DataError

_SAME_AS_FLAGS = (
    "model",
    "l1",
    "l2",
    "group",
    "linf",
    "intercept",
    "prune",
    "trees",
    "solver",
    "tol",
    "max_iter",
    "min_count",
    "metric",
    "max_size",
)
_LARGEST_COUNT = 100  # of a word in a row, as a rule
ABSENT_SCORE = -1e9  # of a label that no training row had. It is finite, since scikit-learn's scores refuse infinity.


class MatrixClassifier(ClassifierMixin, StoreEstimator):
    model: str
    auto: bool | None
    fit_intercept: bool
    intercept: bool
    scale: str
    class_weight: Any
    random_state: Any
    threshold: float | None
    precision: float | None
    at_least: int | None
    beam: int | None
    back_off = False
    _sparse_sets = False  # whether `predict` gives a sparse matrix

    def _validated(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, Any, np.ndarray | None]:
        multilabel = self.__sklearn_tags__().classifier_tags.multi_label
        X, y = validate_data(self, X, y, accept_sparse="csr", multi_output=True)
        check_classification_targets(y)
        if not (multilabel and type_of_target(y) == "multilabel-indicator"):
            y = column_or_1d(y, warn=True)
        weights = None if sample_weight is None else np.asarray(sample_weight, np.float64)
        if weights is not None and weights.shape not in ((), (X.shape[0],)):
            raise DataError(f"sample_weight has the shape {weights.shape}. Give one weight for each row.")
        if weights is not None and not weights.any():
            raise DataError("Every sample weight is zero. Give some row a weight.")
        if isinstance(self.class_weight, Mapping):
            weights = compute_sample_weight(self.class_weight, y) * (1 if weights is None else weights)
        return X, y, None if weights is None else np.broadcast_to(weights, X.shape[0])

    def _encode(self, y: np.ndarray) -> np.ndarray:
        self.classes_, indexes = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2:
            raise DataError(f"y has only one class, {self.classes_[0]!r}. Give rows of at least two.")
        return indexes

    def _fit_classes(self, X: Any, names: list[str], ingesting: dict[str, Any], **training: Any) -> Self:
        """`names` are the model's spellings of `classes_`."""
        seed = self.random_state
        if not isinstance(seed, numbers.Integral):
            seed = 0 if seed is None else check_random_state(seed).randint(1 << 31)
        training |= {name: getattr(self, name) for name in _SAME_AS_FLAGS} | {"seed": seed}
        training |= self._tuning(X, training) | {"bins": 0}  # `coef_` has no place for the weights of bins
        if not isinstance(self.class_weight, Mapping):
            training["class_weight"] = self.class_weight
        bias = bool(self.fit_intercept) and not (self.intercept or training["auto"])
        self._fit_model(X, ingesting | {"bias": bias}, training)
        columns = {name: column for column, name in enumerate(self.model_.labels)}
        self._columns = np.array([columns.get(name, -1) for name in names])  # -1: a label that no row had
        self._sparse_sets = scipy.sparse.issparse(ingesting["labels"]) and self.model_.kind == "label-tree"
        return self

    def _tuning(self, X: Any, training: dict[str, Any]) -> dict[str, Any]:
        """Whether to tune, and the scaling. Tuning by default keeps to what leaves `coef_` true of the given values."""
        if self.auto is not None or any(training[name] is not None for name in ("l1", "l2", "group", "linf")):
            return {"auto": bool(self.auto), "scale": None if self.auto and self.scale == "none" else self.scale}
        if not (self.fit_intercept or self.intercept):  # tuning would add a constant
            return {"auto": False, "scale": self.scale, "l2": 1.0}
        return {"auto": True, "scale": "standard" if self.scale == "none" and _has_amounts(X) else self.scale}

    def _checked(self, X: Any) -> Any:
        self._fitted()
        return validate_data(self, X, accept_sparse="csr", reset=False)

    def _deciding(self) -> dict[str, Any]:
        """Tuning may give a model that has no beam."""
        beam = None if self._fitted().kind != "label-tree" and self.result_.chosen else self.beam
        names = ("precision", "back_off", "threshold", "at_least")
        return {name: getattr(self, name) for name in names} | {"beam": beam}

    def _tiles(self, X: Any, **wanted: bool) -> Iterator[Any]:
        return self._fitted()._runner.tiles(self._checked(X), request_of(**self._deciding(), **wanted))

    def _by_class(self, X: Any, field: str, absent: float) -> Iterator[np.ndarray]:
        """Scores, margins or marginals as [rows, classes], a tile at a time."""
        for tile in self._tiles(X, **{"marginals" if field == "marginals" else "scores": True}):
            yield np.where(self._columns < 0, absent, getattr(tile, field)[:, self._columns])

    def _class_numbers(self) -> np.ndarray:
        """Each of the model's labels' place in `classes_`, or -1."""
        numbers = np.full(len(self.model_.labels) + 1, -1)
        numbers[self._columns] = np.arange(len(self._columns))
        return numbers[:-1]

    @property
    def _multilabel(self) -> bool:
        return self._fitted()._header.multilabel

    def predict(self, X: Any) -> Any:
        """For X of shape [rows, features], each row's class; for label sets, a 0/1 matrix [rows, labels].

        A label tree that was fitted to a sparse matrix gives a sparse one. Under `precision` the classes are objects,
        with None where there is no answer.
        """
        if self._multilabel:
            sets = self._label_sets(X)
            return sets if self._sparse_sets else sets.toarray()
        if self.precision is not None:
            answers, numbers = self.model_._runner.names.copy(), self._class_numbers()
            classes = dict(
                zip(answers[np.flatnonzero(numbers >= 0)], self.classes_[numbers[numbers >= 0]], strict=True)
            )
            given = answers[np.concatenate([tile.given for tile in self._tiles(X)])]
            return np.fromiter((classes.get(name, name) for name in given), object, len(given))
        if self.model_.kind == "label-tree" or self.threshold is not None:
            return self.classes_[self._class_numbers()[np.concatenate([tile.labels for tile in self._tiles(X)])]]
        best = [scores.argmax(axis=1) for scores in self._by_class(X, "scores", -np.inf)]
        return self.classes_[np.concatenate(best)]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The share of rows whose class, or whole set, is right. The parameters are those of `fit`."""
        if self.precision is None or self._multilabel:
            return super().score(X, y, sample_weight)
        return float(np.average(self.predict(X) == column_or_1d(y), weights=sample_weight))

    def _label_sets(self, X: Any) -> scipy.sparse.csr_array:
        labels, sizes = zip(*((tile.labels, np.diff(tile.label_indptr)) for tile in self._tiles(X)), strict=True)
        columns, indptr = self._class_numbers()[np.concatenate(labels)], np.cumsum(np.concatenate([[0], *sizes]))
        shape = len(indptr) - 1, len(self.classes_)
        return scipy.sparse.csr_array((np.ones(len(columns), int), columns, indptr), shape=shape).sorted_indices()

    def decision_function(self, X: Any) -> np.ndarray:
        """For X of shape [rows, features], the scores [rows, classes]; for two classes, the second's margin [rows].

        A label set holds the labels that score above 0, and those that `at_least` adds. Where the threshold is a
        calibrated probability, a label's score is how far its probability is above that.
        """
        field = "margins" if self._multilabel else "scores"
        scores = np.concatenate(list(self._by_class(X, field, ABSENT_SCORE)))
        if self._multilabel:
            return scores
        if len(self.classes_) > 2:
            return scores
        one_vector = self.model_._header.outputs == 1 and self.model_.kind != "label-tree"
        return scores[:, 1] if one_vector else scores[:, 1] - scores[:, 0]

    def predict_proba(self, X: Any) -> np.ndarray:
        """For X of shape [rows, features], the probabilities [rows, classes]."""
        found = np.concatenate(list(self._by_class(X, "marginals", 0.0)))
        return found if self._multilabel else normalize(found, "l1", copy=False)

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """The logarithm of `predict_proba`."""
        with np.errstate(divide="ignore"):
            return np.log(self.predict_proba(X))

    def explain(self, X: Any, count: int = 5) -> list[list[dict[str, Any]]]:
        """For each row, the features that add most to its answer's score, as `because` of `Model.stream`.

        Parameters
        ----------
        X : array or sparse matrix [rows, features]
        count : int, default=5
            The most features for each predicted label. A feature is its column's name, or else its number.
        """
        answers = self._fitted().stream(self._checked(X), explain=count, **self._deciding())
        because = [answer.get("because", []) for answer in answers]
        features = getattr(self, "feature_names_in_", range(self.n_features_in_))
        numbers = dict(zip(self.model_.labels, self._class_numbers().tolist(), strict=True))
        for reason in itertools.chain.from_iterable(because):
            if reason["feature"].isdigit():
                reason["feature"] = features[int(reason["feature"])]
            if "label" in reason:
                reason["label"] = self.classes_[numbers[reason["label"]]]
        return because

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.classifier_tags.multi_label = self.model not in ("softmax", "tree")
        return tags


def _has_amounts(X: Any) -> bool:
    """Whether the columns are measurements in units of their own, and not sparse features that are weighted already."""
    if not scipy.sparse.issparse(X):
        X = X[:: len(X) // 1000 + 1]
    X = scipy.sparse.csr_array(X)
    filled = np.bincount(X.indices, minlength=X.shape[1]) >= X.shape[0] / 2
    return bool(filled.mean() > 0.5 or (np.abs(X.data[filled[X.indices]]) > _LARGEST_COUNT).any())
