"""A linear-chain CRF with the methods and attributes of sklearn-crfsuite's."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any, Self

from sklearn.utils.validation import check_is_fitted

from ooc.api.data import items_of
from ooc.api.host import FilePath, Size
from ooc.api.ingesting import label_name
from ooc.estimators.fitting import StoreEstimator
from ooc_ingest.base.errors import DataError, UsageError


class CRF(StoreEstimator):
    """X is sequences of feature dicts, and y their lists of labels; either may be a generator.

    As in CRFsuite, the penalty is c1 * |w|_1 + c2 * |w|_2^2. Every (feature, label) and every transition has a
    weight, as with `all_possible_states` and `all_possible_transitions`.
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
        """With `X_dev` and `y_dev`, `result_.score` is the main metric on them."""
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
        check_is_fitted(self)
        paths = self.model_.predict(iter(X), legal_tags=self.legal_tags)
        return [[self._class_of[name] for name in path] for path in paths]

    def predict_single(self, xseq: Any) -> list[Any]:
        return self.predict([xseq])[0]

    def predict_marginals(self, X: Iterable[Any]) -> list[list[dict[Any, float]]]:
        check_is_fitted(self)
        arrays = self.model_.probabilities(iter(X), legal_tags=self.legal_tags)
        return [[dict(zip(self.classes_, row, strict=True)) for row in array.tolist()] for array in arrays]

    def predict_marginals_single(self, xseq: Any) -> list[dict[Any, float]]:
        return self.predict_marginals([xseq])[0]

    def score(self, X: Iterable[Any], y: Iterable[Any]) -> float:
        """The share of items that are labelled rightly."""
        check_is_fitted(self)
        return self.model_.evaluate(iter(X), y, legal_tags=self.legal_tags)["accuracy"]

    @property
    def state_features_(self) -> dict[tuple[str, Any], float]:
        """The non-zero weights by (feature, label)."""
        check_is_fitted(self)
        weights = self.model_.weights()
        return self._by_name(weights.matrix, weights.features)

    @property
    def transition_features_(self) -> dict[tuple[Any, Any], float]:
        """The non-zero weights by (label, next label)."""
        check_is_fitted(self)
        return self._by_name(self.model_.weights().transitions, self.classes_)

    @property
    def attributes_(self) -> list[str]:
        """The features that have a non-zero weight."""
        check_is_fitted(self)
        return self.model_.weights().features

    @property
    def num_attributes_(self) -> int:
        check_is_fitted(self)
        return self.model_.describe()["features"]

    @property
    def size_(self) -> int:
        """The model's bytes."""
        check_is_fitted(self)
        return self.model_.describe()["model_bytes"]

    def _by_name(self, matrix: Any, row_names: list[Any]) -> dict[tuple[Any, Any], float]:
        listed = matrix.tocoo()
        entries = zip(listed.row.tolist(), listed.col.tolist(), listed.data.tolist(), strict=True)
        return {(row_names[row], self.classes_[column]): weight for row, column, weight in entries}
