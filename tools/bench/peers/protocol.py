"""A peer's side of a race: load the problem, and report progress to the judge, who says when to stop."""

import json
import os
import sys
from pathlib import Path
from typing import Any

import numpy as np


def load(path: str) -> tuple[Any, np.ndarray, float]:
    """The rows, their targets and the penalty's strength."""
    import scipy.sparse as sp

    with np.load(path) as arrays:
        targets = arrays["targets"]
        parts = arrays["values"], arrays["columns"], arrays["indptr"]
        return sp.csr_matrix(parts, (len(targets), int(arrays["features"]))), targets, float(arrays["strength"])


def report(weights: np.ndarray | None = None, **point: float) -> None:
    """Send `seconds` of solving with the weights or, where they can't be had, the peer's own `objective`.

    Weights with an objective and no time ask the judge to confirm that objective. Exits when told to stop.
    """
    message: dict[str, Any] = dict(point)
    if weights is not None:
        message["weights"] = str(Path(sys.argv[1]).with_name("peer-weights.npy"))
        np.save(message["weights"], weights)
    print(json.dumps(message), flush=True)
    if sys.stdin.readline().strip() != "go":
        os._exit(0)  # An exception would not get through the C solvers' callbacks.
