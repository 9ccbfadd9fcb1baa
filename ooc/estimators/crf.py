"""A linear-chain CRF with the methods and attributes of sklearn-crfsuite's."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any, Self

from ooc.api.data import items_of
from ooc.api.host import FilePath, Size
from ooc.api.ingesting import label_name
from ooc.estimators.fitting import StoreEstimator
from ooc_ingest.base.errors import DataError, UsageError


class CRF(StoreEstimator):
    """A linear-chain conditional random field, which labels each item of a sequence.

    As in CRFsuite, the penalty is c1 * |w|_1 + c2 * |w|_2^2. Every (feature, label) and every transition has a
    weight, as with `all_possible_states` and `all_possible_transitions`.

    Parameters
    ----------
    c1 : float, default=0
        The strength of the sum of the weights' sizes, which sets weights to zero.
    c2 : float, default=1
        The strength of the sum of the weights' squares.
    group : float, default=0
        The strength of the sum of each feature's Euclidean norm, which drops whole features.
    linf : float, default=0
        As `group`, with each feature's largest weight in place of its norm.
    max_iterations : int, default=None
        The most iterations. None is no limit.
    tol : float, default=1e-4
        The relative tolerance at which training stops.
    solver : str, default="auto"
        One of the names that `ooc-train --solver` takes.
    legal_tags : bool, default=False
        Whether to predict only sequences of chunk tags that are legal.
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
        c1: float = 0.0,
        c2: float = 1.0,
        group: float = 0.0,
        linf: float = 0.0,
        max_iterations: int | None = None,
        tol: float = 1e-4,
        solver: str = "auto",
        legal_tags: bool = False,
        memory: Size = None,
        threads: int | None = None,
        scratch: FilePath | None = None,
        verbose: bool = False,
    ) -> None:
        self.c1, self.c2, self.group, self.linf = c1, c2, group, linf
        self.max_iterations, self.tol, self.solver, self.legal_tags = max_iterations, tol, solver, legal_tags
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

        penalty = {"l1": self.c1, "l2": 2 * self.c2, "group": self.group, "linf": self.linf}
        solving = {"model": "chain", "solver": self.solver, "tol": self.tol, "max_iter": self.max_iterations}
        validation = {"valid": X_dev, "valid_labels": y_dev}
        self._fit_model(iter(X), {"labels": noted(), "sequences": True}, penalty | solving | validation)
        self._class_of = {label_name(label): label for label in seen}
        if len(self._class_of) < len(seen):
            del self.model_
            twice = next(label for label in seen if self._class_of[label_name(label)] != label)
            raise DataError(f"y spells one label as {twice!r} and {self._class_of[label_name(twice)]!r}. Use one.")
        self.classes_ = [self._class_of[name] for name in self.model_.labels]
        return self

    def predict(self, X: Iterable[Any]) -> list[list[Any]]:
        """The best list of labels for each sequence of X, which is as in `fit`."""
        paths = self._fitted().predict(iter(X), legal_tags=self.legal_tags)
        return [[self._class_of[name] for name in path] for path in paths]

    def predict_single(self, xseq: Any) -> list[Any]:
        """`predict` for the one sequence `xseq`."""
        return self.predict([xseq])[0]

    def predict_marginals(self, X: Iterable[Any]) -> list[list[dict[Any, float]]]:
        """For each item of each sequence of X, a dict from each label to its probability."""
        arrays = self._fitted().probabilities(iter(X), legal_tags=self.legal_tags)
        return [[dict(zip(self.classes_, row, strict=True)) for row in array.tolist()] for array in arrays]

    def predict_marginals_single(self, xseq: Any) -> list[dict[Any, float]]:
        """`predict_marginals` for the one sequence `xseq`."""
        return self.predict_marginals([xseq])[0]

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
