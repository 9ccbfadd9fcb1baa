"""What every estimator's `fit` does: ingest to a temporary store, train, and keep only the model."""

from __future__ import annotations

import tempfile
import warnings
from typing import Any

from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning

from ooc.api.host import FilePath, Size
from ooc.api.ingesting import ingest
from ooc.api.model import load
from ooc.api.training import train
from ooc_ingest.base.console import Console
from ooc_ingest.base.durable import scratch_directory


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
            with scratch_directory(self.scratch or tempfile.gettempdir()) as folder:
                ingest(data, folder / "store", **ingesting, **resources)
                self.result_ = train(folder / "store", folder / "model", **training, **resources)
                self.model_ = load(folder / "model", memory=self.memory)  # an open file outlives its name
        finally:
            reporter.clear()
        self.n_iter_ = self.result_.iterations
        for text in reporter.warnings:
            warnings.warn(text, UserWarning if self.result_.converged else ConvergenceWarning, stacklevel=3)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "model_")
