"""Classifiers of the rows of a matrix: flat, multilabel, and over a taxonomy."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import scipy.sparse
from sklearn.preprocessing import MultiLabelBinarizer

from ooc.api.host import FilePath, Size
from ooc.api.ingesting import label_name
from ooc.estimators.matrix import ABSENT_SCORE, MatrixClassifier
from ooc_ingest.base.errors import DataError, UsageError

_FLAT_MODELS = ("auto", "softmax", "logistic", "hinge", "ovr-hinge", "label-tree")
_TREE_MODELS = ("auto", "tree", "label-tree")


class LinearClassifier(MatrixClassifier):
    """A linear classifier for one label a row, or for several.

    The loss is a sum over the rows, so `l1` or `l2` is scikit-learn's 1 / C. With no penalty named, the loss and the
    penalty are chosen on held-out rows.

    Parameters
    ----------
    model : {"auto", "softmax", "logistic", "hinge", "ovr-hinge", "label-tree"}, default="auto"
        The loss. With a named penalty, "auto" is softmax, or logistic for two classes and for label sets. A label tree
        is for thousands of labels.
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
    scale : {"none", "maxabs", "standard", "idf", "tf", "tfidf", "tfdc"}, default="none"
        How values are scaled for training. `coef_` is for the unscaled values, except under the last three.
    class_weight : "balanced" or dict, default=None
        A factor for each class's rows. "balanced" gives each class the same total of sample weights.
    solver : str, default="auto"
        One of the names that `ooc-train --solver` takes, such as "dual".
    tol : float, default=1e-4
        The relative tolerance at which training stops.
    max_iter : int, default=None
        The most iterations. None is no limit.
    random_state : int or RandomState, default=None
        The seed for solvers that shuffle. None is 0.
    auto : bool, default=None
        Whether to choose the loss, penalty, pruning and threshold on held-out rows. Parameters that differ from their
        defaults are kept, and `result_.chosen` has the choices. None does so if no penalty is named. True also
        chooses the scaling, which may be tf-idf, and always adds a constant.
    intercept : bool, default=False
        Whether to fit an unpenalised intercept, as scikit-learn's LogisticRegression does, in place of that of
        `fit_intercept`.
    prune : float, default=None
        Keep only the weights above this in size.
    trees : int, default=None
        How many label trees to average. None is 1.
    beam : int, default=None
        The nodes that a label tree keeps at each level as it predicts. None is 10.
    threshold : float, default=None
        The least probability of a predicted label in a set, or of the second of two classes. None is the model's own.
        Like `beam`, `at_least` and `precision`, it can be changed after `fit`.
    at_least : int, default=None
        For label sets, how many of the best labels are predicted even below the threshold. None is 1 if every
        training row had a label.
    precision : float, default=None
        Predict only where held-out rows show that this share of such predictions is right.
    min_count : int, default=None
        Use only the features that this many rows have.
    metric : str, default=None
        The score of `ooc-eval` that tuning judges by. None suits the data.
    max_size : int or str, default=None
        The most bytes that the model may take, such as "10MB".
    memory : int or str, default=None
        What ooc may add to this process, in bytes or as "512MB". None is a quarter of the machine's.
    threads : int, default=None
        None is every core.
    scratch : path, default=None
        The folder for the temporary store. None is the system's, or another if that one is held in memory.
    verbose : bool, default=False
        Whether to show progress on standard error.

    Attributes
    ----------
    classes_ : array [classes]
        The classes, in the order of the columns of `predict_proba`.
    coef_ : array [classes, features]
        The weights; one row for two classes. A label tree has none.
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
        auto: bool | None = None,
        intercept: bool = False,
        prune: float | None = None,
        trees: int | None = None,
        beam: int | None = None,
        threshold: float | None = None,
        at_least: int | None = None,
        precision: float | None = None,
        min_count: int | None = None,
        metric: str | None = None,
        max_size: Size = None,
        memory: Size = None,
        threads: int | None = None,
        scratch: FilePath | None = None,
        verbose: bool = False,
    ) -> None:
        self.model = model
        self.l1, self.l2, self.group, self.linf = l1, l2, group, linf
        self.fit_intercept, self.scale, self.class_weight = fit_intercept, scale, class_weight
        self.solver, self.tol, self.max_iter, self.random_state = solver, tol, max_iter, random_state
        self.auto, self.intercept, self.prune, self.trees = auto, intercept, prune, trees
        self.beam, self.threshold, self.at_least = beam, threshold, at_least
        self.precision, self.min_count, self.metric, self.max_size = precision, min_count, metric, max_size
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
            return self._fit_classes(X, list(map(str, self.classes_)), {"labels": y, "weights": weights})
        indexes = self._encode(y)
        names = [label_name(label) for label in self.classes_]
        if len(set(names) - {""}) < len(names):  # such as "1" and "1.0", which a store spells alike
            names = list(map(str, range(len(names))))
        return self._fit_classes(X, names, {"labels": np.array(names, object)[indexes], "weights": weights})

    @property
    def coef_(self) -> np.ndarray:
        """Dense [classes, features], made on demand; one row for two classes. `model_.weights()` is sparse."""
        return self._coefficients()[:, :-1].toarray()

    @property
    def intercept_(self) -> np.ndarray:
        """The constant term of each row of `coef_`. For label sets, a threshold that is a score is taken off it."""
        bias = self._coefficients()[:, [-1]].toarray()[:, 0]
        if not self._multilabel:
            return bias
        return np.where(self._columns < 0, ABSENT_SCORE, bias - self.model_._runner.cut(self.threshold))

    def _coefficients(self) -> scipy.sparse.csr_array:
        """With the intercept as a last column."""
        if self._fitted().kind == "label-tree":
            raise AttributeError("A label tree has weights for each node, not for each class. See model_.weights().")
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


class TaxonomyClassifier(MatrixClassifier):
    """A classifier over a tree of classes, in which a class's score is the sum of the scores along its path.

    It predicts among the classes of `y`. `model_` also has the leaves that no training row had. For several labels a
    row, several parents a node or very many classes, it is a label tree instead.

    Parameters
    ----------
    taxonomy : path or dict, default=None
        A taxonomy file, or a dict from each node to its parent or parents. Give this or `label_path`.
    label_path : str, default=None
        The separator of classes that are paths, such as ">" for "Home > Garden".
    first_parent : bool, default=False
        Whether a node with several parents keeps the first. Without this or `all_parents` it is an error.
    all_parents : bool, default=False
        Whether a node may have several parents.
    model : {"auto", "tree", "label-tree"}, default="auto"
        "auto" is the exact tree where that can serve, and otherwise a label tree.
    tree_from : {"taxonomy", "clusters"}, default=None
        Where a label tree's shape comes from. None is the taxonomy.
    back_off : bool, default=False
        With `precision`, whether to predict the deepest ancestor that is sure enough, by name, in place of None.
    l1, l2, group, linf, fit_intercept, scale, class_weight, solver, tol, max_iter, random_state
        As for `LinearClassifier`, with the same defaults.
    auto, intercept, prune, trees, beam, threshold, at_least, precision, min_count, metric, max_size
        Likewise.
    memory, threads, scratch, verbose
        Likewise.

    Attributes
    ----------
    classes_, model_, result_, n_iter_
        As for `LinearClassifier`.
    """

    _listed_sets = False  # whether y was a list of nodes for each row

    def __init__(
        self,
        taxonomy: FilePath | Mapping[Any, Any] | None = None,
        *,
        label_path: str | None = None,
        first_parent: bool = False,
        all_parents: bool = False,
        model: str = "auto",
        tree_from: str | None = None,
        back_off: bool = False,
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
        auto: bool | None = None,
        intercept: bool = False,
        prune: float | None = None,
        trees: int | None = None,
        beam: int | None = None,
        threshold: float | None = None,
        at_least: int | None = None,
        precision: float | None = None,
        min_count: int | None = None,
        metric: str | None = None,
        max_size: Size = None,
        memory: Size = None,
        threads: int | None = None,
        scratch: FilePath | None = None,
        verbose: bool = False,
    ) -> None:
        self.taxonomy, self.label_path, self.first_parent = taxonomy, label_path, first_parent
        self.all_parents, self.model, self.tree_from = all_parents, model, tree_from
        self.back_off = back_off
        self.l1, self.l2, self.group, self.linf = l1, l2, group, linf
        self.fit_intercept, self.scale, self.class_weight = fit_intercept, scale, class_weight
        self.solver, self.tol, self.max_iter, self.random_state = solver, tol, max_iter, random_state
        self.auto, self.intercept, self.prune, self.trees = auto, intercept, prune, trees
        self.beam, self.threshold, self.at_least = beam, threshold, at_least
        self.precision, self.min_count, self.metric, self.max_size = precision, min_count, metric, max_size
        self.memory, self.threads, self.scratch, self.verbose = memory, threads, scratch, verbose

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Train.

        Parameters
        ----------
        X : array or sparse matrix [rows, features]
        y : array [rows], list of lists, or 0/1 matrix [rows, labels]
            Each row's node or path, or a list of them. The columns of a matrix are the nodes 0, 1, 2 and so on.
        sample_weight : array [rows], default=None
            A factor for each row's loss. None is 1 for all.
        """
        if (self.taxonomy is None) == (self.label_path is None):
            raise UsageError("The tree comes from taxonomy or from label_path. Give one of them.")
        if self.model not in _TREE_MODELS:
            raise UsageError(f"model can't be {self.model!r}. Choose from {', '.join(_TREE_MODELS)}.")
        binarizer = MultiLabelBinarizer(sparse_output=True)
        self._listed_sets = _is_listed(y)
        X, y, weights = self._validated(X, binarizer.fit_transform(y) if self._listed_sets else y, sample_weight)
        if y.ndim == 2:
            self.classes_ = binarizer.classes_ if self._listed_sets else np.arange(y.shape[1])
        else:
            indexes = self._encode(y)
        names = [label_name(label, self.label_path) for label in self.classes_]
        if twice := [name for name, count in Counter(names).items() if count > 1]:
            raise DataError(f"y spells the node {twice[0]!r} in two ways. Use one.")
        spelt = np.array(names, object)
        labels = spelt[indexes] if y.ndim == 1 else _listed(y, spelt) if self._listed_sets else y
        given = ("taxonomy", "label_path", "first_parent", "all_parents")
        tree = {name: value for name in given if (value := getattr(self, name)) is not False}
        return self._fit_classes(X, names, tree | {"labels": labels, "weights": weights}, tree_from=self.tree_from)

    def predict(self, X: Any) -> Any:
        """For X of shape [rows, features], each row's class or classes, in the form that `y` had."""
        return _listed(self._label_sets(X), self.classes_) if self._listed_sets else super().predict(X)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The share of rows whose class, or whole set, is right. The parameters are those of `fit`."""
        if not self._listed_sets:
            return super().score(X, y, sample_weight)
        right = [set(found) == set(true) for found, true in zip(self.predict(X), y, strict=True)]
        return float(np.average(right, weights=sample_weight))


def _is_listed(y: Any) -> bool:
    """Whether y has a list of nodes for each row. Nested lists may also be one column, or a 0/1 matrix."""
    if not (isinstance(y, list | tuple) or getattr(y, "ndim", 0) == 1) or not len(y):
        return False
    if not all(isinstance(row, list | tuple | set | frozenset | np.ndarray) for row in y):
        return False
    widths = set(map(len, y))
    is_matrix = len(widths) == 1 and all(not isinstance(row, set | frozenset) and set(row) <= {0, 1} for row in y)
    return widths != {1} and not is_matrix


def _listed(sets: Any, classes: np.ndarray) -> list[list[Any]]:
    return [classes[sets.indices[start:stop]].tolist() for start, stop in itertools.pairwise(sets.indptr)]
