"""LIBLINEAR's time to come within 1e-4 of an L2 optimum, a label at a time: liblinear_l2 ROWS.npz LOSS OPTIMUM

The rows are counts, which get tf-idf and a constant here. Its solver and tolerance are the fastest that come close
enough on a few labels. Only its training is timed.
"""

import json
import sys
import time
from typing import Any

import numpy as np
import scipy.sparse as sp
from liblinear.liblinearutil import problem, train
from sklearn.feature_extraction.text import TfidfTransformer

GOAL = 1e-4
SOLVERS = {"ovr-hinge": (1, 2), "logistic": (7, 0)}  # dual, primal
# A primal solver's tolerance is relative to its first gradient, and so must be smaller.
TOLERANCES = np.geomspace(100, 1e-5, 24).tolist()
DUAL_FROM, PRIMAL_FROM, TRIED_LABELS = 0, 10, 4


def main(path: str, loss: str, optimum: str) -> None:
    with np.load(path) as arrays:
        counts = sp.csr_matrix((arrays["values"], arrays["columns"], arrays["indptr"]))
        truth = sp.csr_matrix((np.ones(len(arrays["labels"])), arrays["labels"], arrays["label_indptr"])).tocsc()
    count = counts.shape[0]
    rows = sp.hstack([TfidfTransformer(sublinear_tf=True).fit_transform(counts), np.ones((count, 1))], "csr")
    rows.sort_indices()
    loaded = problem(np.ones(count), rows)
    signs = np.ctypeslib.as_array(loaded.y, (count,))

    def fit(labels: Any, solver: int, tolerance: float) -> tuple[float, float]:
        seconds = objective = 0.0
        for label in labels:
            signs[:] = 2 * truth[:, label].toarray().ravel() - 1
            started = time.process_time()
            model = train(loaded, f"-q -s {solver} -c 1 -e {tolerance}")
            seconds += time.process_time() - started
            w = np.ctypeslib.as_array(model.w, (rows.shape[1],)) * model.get_labels()[0]
            margins = signs * (rows @ w)
            losses = np.logaddexp(0, -margins) if loss == "logistic" else np.maximum(1 - margins, 0) ** 2
            objective += losses.sum() + w @ w / 2
        return seconds, objective

    by_count = np.argsort(-np.diff(truth.indptr))
    tried = by_count[:: max(len(by_count) // TRIED_LABELS, 1)][:TRIED_LABELS]
    least, best = fit(tried, SOLVERS[loss][0], 1e-3)[1], (np.inf, 0, 0)
    for solver, first in zip(SOLVERS[loss], (DUAL_FROM, PRIMAL_FROM), strict=True):
        for step in range(first, len(TOLERANCES)):
            seconds, objective = fit(tried, solver, TOLERANCES[step])
            if objective <= least * (1 + GOAL):
                best = min(best, (seconds, solver, step))
            if seconds >= best[0]:
                break
    for tolerance in TOLERANCES[best[2] :]:
        seconds, objective = fit(by_count, best[1], tolerance)
        if objective <= float(optimum) * (1 + GOAL):
            break
    print(json.dumps({"setting": f"-s {best[1]} -e {tolerance:.2g}", "seconds": seconds, "objective": objective}))


if __name__ == "__main__":
    main(*sys.argv[1:])
