"""Out-of-core training of sparse linear models.

What is exported here, and `ooc.estimators`, is the public API. Each name is imported when it is first used, so that
a command's --help loads no numpy.
"""

import importlib
from typing import TYPE_CHECKING, Any

from ooc_ingest.base.errors import BudgetError, BusyError, DataError, OocError, QualityError, StorageError, UsageError
from ooc_ingest.base.progress import Progress

if TYPE_CHECKING:
    from ooc.api.ingesting import ingest
    from ooc.api.model import Model, load
    from ooc.api.training import train
    from ooc.api.weights import Weights
    from ooc.training.result import TrainResult
    from ooc_ingest.pipeline.run import IngestResult

__version__ = "0.2.0"
__all__ = [
    "BudgetError",
    "BusyError",
    "DataError",
    "IngestResult",
    "Model",
    "OocError",
    "Progress",
    "QualityError",
    "StorageError",
    "TrainResult",
    "UsageError",
    "Weights",
    "ingest",
    "load",
    "train",
]

_MODULES = {
    "IngestResult": "ooc_ingest.pipeline.run",
    "Model": "ooc.api.model",
    "TrainResult": "ooc.training.result",
    "Weights": "ooc.api.weights",
    "ingest": "ooc.api.ingesting",
    "load": "ooc.api.model",
    "train": "ooc.api.training",
}

if not TYPE_CHECKING:  # or a type checker would accept any misspelt name

    def __getattr__(name: str) -> Any:
        if name not in _MODULES:
            raise AttributeError(f"module 'ooc' has no attribute {name!r}")
        importlib.import_module("ooc.api")
        return getattr(importlib.import_module(_MODULES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
