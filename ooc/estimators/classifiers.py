"""Classifiers of the rows of a matrix: flat, multilabel, and over a taxonomy."""

from __future__ import annotations

import numbers
from collections.abc import Iterator, Mapping
from typing import Any, Self

import numpy as np
import scipy.sparse
from sklearn.base import ClassifierMixin
from sklearn.utils import check_random_state
from sklearn.utils.class_weight import compute_sample_weight
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets, type_of_target
from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data

from ooc.api.host import FilePath, Size
from ooc.api.ingesting import label_name
from ooc.estimators.fitting import StoreEstimator
from ooc.prediction.flat import probabilities
from ooc_ingest.base.errors import DataError, UsageError

_FLAT_MODELS = ("auto", "softmax", "logistic", "hinge", "ovr-hinge")
_SAME_AS_FLAGS = ("l1", "l2", "group", "linf", "scale", "solver", "tol", "max_iter")


class _MatrixClassifier(ClassifierMixin, StoreEstimator):
    fit_intercept: bool
    class_weight: Any
    random_state: Any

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

    def _fit_classes(self, X: Any, names: list[str], model: str, **ingesting: Any) -> Self:
        """`names` are the model's spellings of `classes_`."""
        seed = self.random_state
        if not isinstance(seed, numbers.Integral):
            seed = 0 if seed is None else check_random_state(seed).randint(1 << 31)
        training = {name: getattr(self, name) for name in _SAME_AS_FLAGS} | {"model": model, "seed": seed}
        if not isinstance(self.class_weight, Mapping):
            training["class_weight"] = self.class_weight
        self._fit_model(X, ingesting | {"bias": bool(self.fit_intercept)}, training)
        columns = {name: column for column, name in enumerate(self.model_.labels)}
        self._columns = np.array([columns.get(name, -1) for name in names])  # -1: a label that no row had
        return self

    def _scores(self, X: Any) -> Iterator[np.ndarray]:
        """[rows, classes], a tile at a time."""
        check_is_fitted(self)
        for tile in self.model_._tiles(validate_data(self, X, accept_sparse="csr", reset=False)):
            assert tile.scores is not None
            yield np.where(self._columns < 0, -np.inf, tile.scores[:, self._columns])

    @property
    def _multilabel(self) -> bool:
        return self.model_._header.multilabel

    def _has_probabilities(self) -> bool:
        return "hinge" not in getattr(self, "model", "")

    def predict(self, X: Any) -> np.ndarray:
        """Each row's class; for multilabel, a 0/1 matrix."""
        check_is_fitted(self)
        if self._multilabel:
            return (self.decision_function(X) > 0).astype(int)
        return self.classes_[np.concatenate([scores.argmax(axis=1) for scores in self._scores(X)])]

    def decision_function(self, X: Any) -> np.ndarray:
        """[rows, classes]; for two classes, the second's margin. A label set holds the scores above 0."""
        scores = np.concatenate(list(self._scores(X)))
        if self._multilabel:
            return scores - self.model_._header.threshold
        if len(self.classes_) > 2:
            return scores
        return scores[:, 1] if self.model_._header.outputs == 1 else scores[:, 1] - scores[:, 0]

    @available_if(_has_probabilities)
    def predict_proba(self, X: Any) -> np.ndarray:
        return np.concatenate([probabilities(self.model_._header, scores) for scores in self._scores(X)])

    @available_if(_has_probabilities)
    def predict_log_proba(self, X: Any) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log(self.predict_proba(X))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class LinearClassifier(_MatrixClassifier):
    """A flat or multilabel classifier. The parameters are the flags of `ooc-train`; with no penalty named, l1 is 1.

    The loss is a sum over the rows, so l1 or l2 is 1 / C. The intercept is penalised as any weight is.
    `y` is a class for each row, or a 0/1 matrix with a column for each label.
    """

    def __init__(
        self,
        model: str = "auto",
        *,
        l1: float | None = None,
        l2: float | None = None,
        group: float | None = None,
        linf: float | None = None,
        fit_intercept: bool = True,
        scale: str = "none",
        class_weight: str | Mapping[Any, float] | None = None,
        solver: str = "auto",
        tol: float = 1e-4,
        max_iter: int | None = None,
        random_state: Any = None,
        memory: Size = None,
        threads: int | None = None,
        scratch: FilePath | None = None,
        verbose: bool = False,
    ) -> None:
        self.model = model
        self.l1, self.l2, self.group, self.linf = l1, l2, group, linf
        self.fit_intercept, self.scale, self.class_weight = fit_intercept, scale, class_weight
        self.solver, self.tol, self.max_iter, self.random_state = solver, tol, max_iter, random_state
        self.memory, self.threads, self.scratch, self.verbose = memory, threads, scratch, verbose

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        if self.model not in _FLAT_MODELS:
            raise UsageError(f"model can't be {self.model!r}. Choose from {', '.join(_FLAT_MODELS)}.")
        X, y, weights = self._validated(X, y, sample_weight)
        if y.ndim == 2:
            self.classes_ = np.arange(y.shape[1])
            return self._fit_classes(X, list(map(str, self.classes_)), self.model, labels=y, weights=weights)
        indexes = self._encode(y)
        names = [label_name(label) for label in self.classes_]
        if len(set(names) - {""}) < len(names):  # such as "1" and "1.0", which a store spells alike
            names = list(map(str, range(len(names))))
        return self._fit_classes(X, names, self.model, labels=np.array(names, object)[indexes], weights=weights)

    @property
    def coef_(self) -> np.ndarray:
        """Dense [classes, features], made on demand; one row for two classes. `model_.weights()` is sparse."""
        return self._coefficients()[:, :-1].toarray()

    @property
    def intercept_(self) -> np.ndarray:
        threshold = self.model_._header.threshold if self._multilabel else 0.0
        bias = self._coefficients()[:, [-1]].toarray()[:, 0] - threshold
        return np.where(self._columns < 0, -np.inf, bias) if self._multilabel else bias

    def _coefficients(self) -> scipy.sparse.csr_array:
        """With the intercept as a last column."""
        check_is_fitted(self)
        weights, width = self.model_.weights(), self.n_features_in_
        ids = np.array([int(name) if name.isdigit() else width for name in weights.features], np.int64)
        listed = weights.matrix.tocoo()
        shape = (len(weights.labels) + 1, width + 1)  # the last row, of zeros, is for labels that no row had
        matrix = scipy.sparse.csr_array((listed.data, (listed.col, ids[listed.row])), shape=shape)
        if self._multilabel or len(self.classes_) > 2:
            return matrix[self._columns]
        if len(weights.labels) == 1:
            return matrix[[0]] if self._columns[1] == 1 else -matrix[[0]]
        return matrix[self._columns[1:]] - matrix[self._columns[:1]]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = self.model != "softmax"
        return tags


class TaxonomyClassifier(_MatrixClassifier):
    """The `tree` model. `taxonomy` is a file or maps each node to its parent; or labels are paths, cut at `label_path`.

    It predicts among the classes of `y`. `model_` also has the leaves that no training row had.
    """

    def __init__(
        self,
        taxonomy: FilePath | Mapping[Any, Any] | None = None,
        *,
        label_path: str | None = None,
        first_parent: bool = False,
        l1: float | None = None,
        l2: float | None = None,
        group: float | None = None,
        linf: float | None = None,
        fit_intercept: bool = True,
        scale: str = "none",
        class_weight: str | Mapping[Any, float] | None = None,
        solver: str = "auto",
        tol: float = 1e-4,
        max_iter: int | None = None,
        random_state: Any = None,
        memory: Size = None,
        threads: int | None = None,
        scratch: FilePath | None = None,
        verbose: bool = False,
    ) -> None:
        self.taxonomy, self.label_path, self.first_parent = taxonomy, label_path, first_parent
        self.l1, self.l2, self.group, self.linf = l1, l2, group, linf
        self.fit_intercept, self.scale, self.class_weight = fit_intercept, scale, class_weight
        self.solver, self.tol, self.max_iter, self.random_state = solver, tol, max_iter, random_state
        self.memory, self.threads, self.scratch, self.verbose = memory, threads, scratch, verbose

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        if (self.taxonomy is None) == (self.label_path is None):
            raise UsageError("The tree comes from taxonomy or from label_path. Give one of them.")
        X, y, weights = self._validated(X, y, sample_weight)
        indexes = self._encode(y)
        names = [label_name(label, self.label_path) for label in self.classes_]
        if len(set(names)) < len(names):
            twice = next(name for name in names if names.count(name) > 1)
            raise DataError(f"y spells the node {twice!r} in two ways. Use one.")
        tree = {"taxonomy": self.taxonomy, "label_path": self.label_path, "first_parent": self.first_parent}
        return self._fit_classes(X, names, "tree", labels=np.array(names, object)[indexes], weights=weights, **tree)
