"""lightning's block coordinate descent on the multiclass squared hinge, with shrinking off, judged after each sweep."""

import sys
import time
from typing import Any

from lightning.classification import CDClassifier

from tools.bench.peers.protocol import load, report


def main(path: str) -> None:
    rows, targets, group = load(path)
    rows, seconds, resumed = rows.tocsc(), 0.0, 0.0

    def after_sweep(classifier: Any) -> None:
        nonlocal seconds, resumed
        seconds += time.perf_counter() - resumed
        report(classifier.coef_.T, seconds=seconds)
        resumed = time.perf_counter()

    objective = {"loss": "squared_hinge", "multiclass": True, "penalty": "l1/l2", "C": 1.0, "alpha": group}
    method = {"shrinking": False, "max_iter": 100_000, "tol": 0.0, "random_state": 0}
    classifier = CDClassifier(**objective, **method, callback=after_sweep, n_calls=rows.shape[1])
    resumed = time.perf_counter()
    classifier.fit(rows, targets)


if __name__ == "__main__":
    main(sys.argv[1])
