"""What is in a store or a model."""

from __future__ import annotations

import os
from collections.abc import Iterator
from typing import Any

from ooc.model import inspection, nodes
from ooc.model.file import is_model
from ooc.model.saved import SavedModel, load_model
from ooc_ingest.base.errors import DataError, UsageError
from ooc_ingest.base.progress import Progress
from ooc_ingest.store import open_store


def describe(path: str, verify: bool, progress: Progress) -> dict[str, Any]:
    if os.path.isdir(path):
        with open_store(path) as store:
            if verify:
                store.verify(progress)
            summary = {"type": "store"} | store.describe()
    else:
        with _open_model(path) as model:
            if verify:
                model.verify()
            summary = inspection.describe_model(model)
    return summary | ({"verified": True} if verify else {})


def weight_lines(path: str) -> Iterator[str]:
    if os.path.isdir(path):
        raise UsageError(f"{path} is a folder, and --weights is for a model. Give the file that ooc-train wrote.")
    with _open_model(path) as model:
        model.verify()
        yield from (nodes if model.header.is_label_tree else inspection).weight_lines(model)


def _open_model(path: str) -> SavedModel:
    if not os.path.exists(path):
        raise UsageError(f"{path} doesn't exist. Give the path of a store or a model.")
    if not is_model(path):
        raise DataError(f"{path} is neither a store nor a model. Give what ooc-ingest or ooc-train wrote.")
    return load_model(path)
