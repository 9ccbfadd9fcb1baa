"""Classifiers of the rows of a matrix: flat, multilabel, and over a taxonomy."""

from __future__ import annotations

import numbers
from collections.abc import Iterator, Mapping
from typing import Any, Self

import numpy as np
import scipy.sparse
from sklearn.base import ClassifierMixin
from sklearn.preprocessing import normalize
from sklearn.utils import check_random_state
from sklearn.utils.class_weight import compute_sample_weight
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets, type_of_target
from sklearn.utils.validation import column_or_1d, validate_data

from ooc.api.host import FilePath, Size
from ooc.api.ingesting import label_name
from ooc.estimators.fitting import StoreEstimator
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

    def _tiles(self, X: Any, field: str, absent: float) -> Iterator[np.ndarray]:
        """Scores or marginals as [rows, classes], a tile at a time."""
        model, X = self._fitted(), validate_data(self, X, accept_sparse="csr", reset=False)
        for tile in model._tiles(X, marginals=field == "marginals"):
            yield np.where(self._columns < 0, absent, getattr(tile, field)[:, self._columns])

    @property
    def _multilabel(self) -> bool:
        return self._fitted()._header.multilabel

    def _has_probabilities(self) -> bool:
        return "hinge" not in getattr(self, "model", "")

    def predict(self, X: Any) -> np.ndarray:
        """For X of shape [rows, features], each row's class; for multilabel, a 0/1 matrix [rows, labels]."""
        if self._multilabel:
            return (self.decision_function(X) > 0).astype(int)
        return self.classes_[np.concatenate([scores.argmax(axis=1) for scores in self._tiles(X, "scores", -np.inf)])]

    def decision_function(self, X: Any) -> np.ndarray:
        """For X of shape [rows, features], the scores [rows, classes]; for two classes, the second's margin [rows].

        A label set holds the labels that score above 0.
        """
        scores = np.concatenate(list(self._tiles(X, "scores", -np.inf)))
        if self._multilabel:
            return scores - self.model_._header.threshold
        if len(self.classes_) > 2:
            return scores
        return scores[:, 1] if self.model_._header.outputs == 1 else scores[:, 1] - scores[:, 0]

    @available_if(_has_probabilities)
    def predict_proba(self, X: Any) -> np.ndarray:
        """For X of shape [rows, features], the probabilities [rows, classes]. Not for the hinge losses."""
        found = np.concatenate(list(self._tiles(X, "marginals", 0.0)))
        return found if self._multilabel else normalize(found, "l1", copy=False)

    @available_if(_has_probabilities)
    def predict_log_proba(self, X: Any) -> np.ndarray:
        """The logarithm of `predict_proba`."""
        with np.errstate(divide="ignore"):
            return np.log(self.predict_proba(X))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class LinearClassifier(_MatrixClassifier):
    """A linear classifier for one label a row, or for several.

    The loss is a sum over the rows, so `l1` or `l2` is scikit-learn's 1 / C. With no penalty named, `l1` is 1.

    Parameters
    ----------
    model : {"auto", "softmax", "logistic", "hinge", "ovr-hinge"}, default="auto"
        The loss. "auto" is softmax, or logistic for two classes and for label sets.
    l1 : float, default=None
        The strength of the sum of the weights' sizes, which sets weights to zero.
    l2 : float, default=None
        The strength of half the sum of the weights' squares.
    group : float, default=None
        The strength of the sum of each feature's Euclidean norm, which drops whole features.
    linf : float, default=None
        As `group`, with each feature's largest weight in place of its norm.
    fit_intercept : bool, default=True
        Whether to add a constant feature. It is penalised like the others, as in LIBLINEAR.
    scale : {"none", "maxabs", "idf"}, default="none"
        How columns are scaled for training. The weights are for the unscaled values.
    class_weight : "balanced" or dict, default=None
        A factor for each class's rows. "balanced" gives each class the same total of sample weights.
    solver : str, default="auto"
        One of the names that `ooc-train --solver` takes.
    tol : float, default=1e-4
        The relative tolerance at which training stops.
    max_iter : int, default=None
        The most iterations. None is no limit.
    random_state : int or RandomState, default=None
        The seed for solvers that shuffle. None is 0.
    memory : int or str, default=None
        What ooc may add to this process, in bytes or as "512MB". None is a quarter of the machine's.
    threads : int, default=None
        None is every core.
    scratch : path, default=None
        The folder for the temporary store. None is the system's.
    verbose : bool, default=False
        Whether to show progress on standard error.

    Attributes
    ----------
    classes_ : array [classes]
        The classes, in the order of the columns of `predict_proba`.
    coef_ : array [classes, features]
        The weights; one row for two classes.
    intercept_ : array [classes]
        The constant term of each row of `coef_`.
    model_ : ooc.Model
        The trained model. Its `save` writes a file that the commands take.
    result_ : ooc.TrainResult
        The objective, the gap and the counts of work.
    n_iter_ : int
        The solver's iterations.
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
        """Train.

        Parameters
        ----------
        X : array or sparse matrix [rows, features]
        y : array [rows] of classes, or 0/1 matrix [rows, labels] for label sets
        sample_weight : array [rows], default=None
            A factor for each row's loss. None is 1 for all.
        """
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
        """The constant term of each row of `coef_`."""
        threshold = self.model_._header.threshold if self._multilabel else 0.0
        bias = self._coefficients()[:, [-1]].toarray()[:, 0] - threshold
        return np.where(self._columns < 0, -np.inf, bias) if self._multilabel else bias

    def _coefficients(self) -> scipy.sparse.csr_array:
        """With the intercept as a last column."""
        weights, width = self._fitted().weights(), self.n_features_in_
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
    """A classifier over a tree of classes, in which a class's score is the sum of the scores along its path.

    It predicts among the classes of `y`. `model_` also has the leaves that no training row had.

    Parameters
    ----------
    taxonomy : path or dict, default=None
        A taxonomy file, or a dict from each node to its parent. Give this or `label_path`.
    label_path : str, default=None
        The separator of classes that are paths, such as ">" for "Home > Garden".
    first_parent : bool, default=False
        Whether a node with several parents keeps the first. Otherwise it is an error.
    l1, l2, group, linf, fit_intercept, scale, class_weight, solver, tol, max_iter, random_state
        As for `LinearClassifier`, with the same defaults.
    memory, threads, scratch, verbose
        Likewise.

    Attributes
    ----------
    classes_, model_, result_, n_iter_
        As for `LinearClassifier`.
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
        """Train.

        Parameters
        ----------
        X : array or sparse matrix [rows, features]
        y : array [rows]
            Each row's node, or its path.
        sample_weight : array [rows], default=None
            A factor for each row's loss. None is 1 for all.
        """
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
