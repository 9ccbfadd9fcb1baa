"""What every estimator's `fit` does: ingest to a temporary store, train, and keep only the model."""

from __future__ import annotations

import inspect
import warnings
from typing import Any

from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from ooc.api.host import FilePath, Size
from ooc.api.ingesting import ingest
from ooc.api.model import PICKLE_VERSION, Model, check_pickle_version, load
from ooc.api.training import train
from ooc_ingest.base.console import Console
from ooc_ingest.base.durable import scratch_directory
from ooc_ingest.base.system import temporary_folder


class _Reporter(Console):
    """Progress is shown if wanted; warnings are kept, to be raised as Python's own."""

    def __init__(self, verbose: bool) -> None:
        super().__init__("ooc", quiet=not verbose)
        self.warnings: list[str] = []

    def warn(self, text: str) -> None:
        self.warnings.append(text)


class StoreEstimator(BaseEstimator):
    memory: Size
    threads: int | None
    scratch: FilePath | None
    verbose: bool

    def _fit_model(self, data: Any, ingesting: dict[str, Any], training: dict[str, Any]) -> None:
        reporter = _Reporter(self.verbose)
        resources: dict[str, Any] = {"memory": self.memory, "threads": self.threads, "progress": reporter}
        try:
            with scratch_directory(self.scratch or temporary_folder()) as folder:
                ingest(data, folder / "store", **ingesting, **resources)
                self.result_ = train(folder / "store", folder / "model", **training, **resources)
                self.model_ = load(folder / "model", memory=self.memory)  # an open file outlives its name
        finally:
            reporter.clear()
        self.n_iter_ = self.result_.iterations
        for text in reporter.warnings:
            warnings.warn(text, UserWarning if self.result_.converged else ConvergenceWarning, stacklevel=3)

    def _fitted(self) -> Model:
        check_is_fitted(self)
        return self.model_

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "model_")

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_pickle_version": PICKLE_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A parameter that is newer than the pickle takes its default."""
        check_pickle_version(state.pop("_pickle_version", 1))
        defaults = {name: parameter.default for name, parameter in inspect.signature(type(self)).parameters.items()}
        super().__setstate__(defaults | state)
