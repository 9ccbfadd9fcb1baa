"""A linear-chain CRF with the methods and attributes of sklearn-crfsuite's."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any, Self

import numpy as np

from ooc.api.data import items_of
from ooc.api.host import FilePath, Size
from ooc.api.ingesting import label_name
from ooc.estimators.fitting import StoreEstimator
from ooc_ingest.base.errors import DataError, UsageError


class _Sequences(list):
    """A list that numpy takes for an array of objects, as scikit-learn's cross_val_predict needs of unequal lists."""

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.fromiter(self, object, len(self))


class CRF(StoreEstimator):
    """A linear-chain conditional random field, which labels each item of a sequence.

    As in CRFsuite, the penalty is c1 * |w|_1 + c2 * |w|_2^2. Every (feature, label) and every transition has a
    weight, as with `all_possible_states` and `all_possible_transitions`.

    Parameters
    ----------
    c1 : float, default=0
        The strength of the sum of the weights' sizes, which sets weights to zero. None is the default.
    c2 : float, default=1
        The strength of the sum of the weights' squares. None is the default.
    group : float, default=0
        The strength of the sum of each feature's Euclidean norm, which drops whole features.
    linf : float, default=0
        As `group`, with each feature's largest weight in place of its norm.
    max_iterations : int, default=None
        The most iterations. None is no limit.
    tol : float, default=1e-4
        The relative tolerance at which training stops.
    solver : str, default="auto"
        One of the names that `ooc-train --solver` takes, such as "dual".
    legal_tags : bool, default=None
        Whether to predict only paths that follow the tag scheme of `y`, such as IOB2. None does so if it has one.
    precision : float, default=None
        Predict only where held-out sequences show that this share of such labels is right, and None elsewhere.
    min_count : int, default=None
        Use only the features that this many items have.
    auto : bool, default=False
        Whether to choose the penalty and pruning on held-out sequences, or on `X_dev`. A penalty that differs from
        the default is kept. `result_.chosen` has the choices.
    intercept : bool, default=False
        Whether to fit an unpenalised intercept for each label.
    prune : float, default=None
        Keep only the weights above this in size.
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
    classes_ : list
        The labels.
    model_ : ooc.Model
        The trained model. Its `save` writes a file that the commands take.
    result_ : ooc.TrainResult
        The objective, the gap and the counts of work.
    n_iter_ : int
        The solver's iterations.
    """

    def __init__(
        self,
        *,
        c1: float | None = 0.0,
        c2: float | None = 1.0,
        group: float = 0.0,
        linf: float = 0.0,
        max_iterations: int | None = None,
        tol: float = 1e-4,
        solver: str = "auto",
        legal_tags: bool | None = None,
        precision: float | None = None,
        min_count: int | None = None,
        auto: bool = False,
        intercept: bool = False,
        prune: float | None = None,
        memory: Size = None,
        threads: int | None = None,
        scratch: FilePath | None = None,
        verbose: bool = False,
    ) -> None:
        self.c1, self.c2, self.group, self.linf = c1, c2, group, linf
        self.max_iterations, self.tol, self.solver, self.legal_tags = max_iterations, tol, solver, legal_tags
        self.auto, self.intercept, self.prune = auto, intercept, prune
        self.precision, self.min_count = precision, min_count
        self.memory, self.threads, self.scratch, self.verbose = memory, threads, scratch, verbose

    def fit(self, X: Iterable[Any], y: Iterable[Any], X_dev: Any = None, y_dev: Any = None) -> Self:
        """Train.

        Parameters
        ----------
        X : list or generator of sequences
            A sequence is a list of items, and an item is a dict of features or a list of their names.
        y : list or generator of lists
            Each sequence's labels, one for each item.
        X_dev, y_dev : as X and y, default=None
            Validation data. `result_.score` is the main metric on it.
        """
        if (X_dev is None) != (y_dev is None):
            raise UsageError("X_dev and y_dev go together. Give both or neither.")
        seen: dict[Any, None] = {}

        def noted() -> Iterator[list[Any]]:
            for labels in map(items_of, y):
                seen.update(dict.fromkeys(labels))
                yield labels

        c1, c2 = self.c1 or 0.0, 1.0 if self.c2 is None else self.c2
        penalty = {"l1": c1, "l2": 2 * c2, "group": self.group, "linf": self.linf}
        if self.auto and (c1, c2, self.group, self.linf) == (0, 1, 0, 0):
            penalty = {}
        solving = {name: getattr(self, name) for name in ("solver", "tol", "auto", "intercept", "prune", "min_count")}
        solving |= {"model": "chain", "max_iter": self.max_iterations}
        validation = {"valid": X_dev, "valid_labels": y_dev}
        self._fit_model(
            iter(X), {"labels": noted(), "sequences": True, "all_names": True}, penalty | solving | validation
        )
        self._class_of = {label_name(label): label for label in seen}
        if len(self._class_of) < len(seen):
            del self.model_
            twice = next(label for label in seen if self._class_of[label_name(label)] != label)
            raise DataError(f"y spells one label as {twice!r} and {self._class_of[label_name(twice)]!r}. Use one.")
        self.classes_ = [self._class_of[name] for name in self.model_.labels]
        return self

    def predict(self, X: Iterable[Any], fixed_tags: Iterable[Any] | None = None) -> list[list[Any]]:
        """The best list of labels for each sequence.

        Parameters
        ----------
        X : list or generator of sequences
            As in `fit`.
        fixed_tags : list or generator of lists, default=None
            Each sequence's labels that are known and kept, with None for those that are to be found.
        """
        paths = self._fitted().predict(
            iter(X), legal_tags=self.legal_tags, fixed_tags=fixed_tags, precision=self.precision
        )
        return _Sequences([self._class_of.get(name) for name in path] for path in paths)

    def predict_single(self, xseq: Any, fixed_tags: Any = None) -> list[Any]:
        """`predict` for the one sequence `xseq`, and its `fixed_tags`."""
        return self.predict([xseq], None if fixed_tags is None else [fixed_tags])[0]

    def predict_marginals(
        self, X: Iterable[Any], fixed_tags: Iterable[Any] | None = None
    ) -> list[list[dict[Any, float]]]:
        """For each item of each sequence, a dict from each label to its probability. The parameters are `predict`'s."""
        arrays = self._fitted().probabilities(iter(X), legal_tags=self.legal_tags, fixed_tags=fixed_tags)
        return [[dict(zip(self.classes_, row, strict=True)) for row in array.tolist()] for array in arrays]

    def predict_marginals_single(self, xseq: Any, fixed_tags: Any = None) -> list[dict[Any, float]]:
        """`predict_marginals` for the one sequence `xseq`, and its `fixed_tags`."""
        return self.predict_marginals([xseq], None if fixed_tags is None else [fixed_tags])[0]

    def explain(self, X: Iterable[Any], count: int = 5, fixed_tags: Iterable[Any] | None = None) -> list[list[Any]]:
        """For each item of each sequence, the `count` features that add most to its label's score.

        Each is a dict of `feature` and `contribution`. The other parameters are `predict`'s.
        """
        answers = self._fitted().stream(iter(X), explain=count, legal_tags=self.legal_tags, fixed_tags=fixed_tags)
        return [answer.get("because", []) for answer in answers]

    def score(self, X: Iterable[Any], y: Iterable[Any]) -> float:
        """The share of items of X that are given their label in y. Both are as in `fit`."""
        return self._fitted().evaluate(iter(X), y, legal_tags=self.legal_tags)["accuracy"]

    @property
    def state_features_(self) -> dict[tuple[str, Any], float]:
        """The non-zero weights by (feature, label)."""
        weights = self._fitted().weights()
        return self._by_name(weights.matrix, weights.features)

    @property
    def transition_features_(self) -> dict[tuple[Any, Any], float]:
        """The non-zero weights by (label, next label)."""
        return self._by_name(self._fitted().weights().transitions, self.classes_)

    @property
    def attributes_(self) -> list[str]:
        """The features that have a non-zero weight."""
        return self._fitted().weights().features

    @property
    def num_attributes_(self) -> int:
        """The number of `attributes_`."""
        return self._fitted().describe()["features"]

    @property
    def size_(self) -> int:
        """The model's bytes."""
        return self._fitted().describe()["model_bytes"]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.target_tags.required = False, True
        return tags

    def _by_name(self, matrix: Any, row_names: list[Any]) -> dict[tuple[Any, Any], float]:
        listed = matrix.tocoo()
        entries = zip(listed.row.tolist(), listed.col.tolist(), listed.data.tolist(), strict=True)
        return {(row_names[row], self.classes_[column]): weight for row, column, weight in entries}
