"""scikit-learn's saga, an epoch at a time.

This calls the solver behind LogisticRegression, because only it can go on with its table of gradients intact:
the estimator's warm start forgets the table, which would slow it.
"""

import sys
import time
import warnings
from itertools import count

import numpy as np
from sklearn.linear_model._sag import sag_solver
from sklearn.utils.extmath import row_norms

from tools.bench.peers.protocol import load, report


def main(path: str) -> None:
    rows, targets, l1 = load(path)
    warnings.simplefilter("ignore")  # each epoch would warn that it has not converged
    fixed = {"alpha": 0.0, "beta": l1, "max_iter": 1, "tol": 0.0, "is_saga": True, "check_input": False}
    fixed["max_squared_sum"] = row_norms(rows, squared=True).max()

    state, seconds = {"coef": np.zeros((rows.shape[1], targets.max() + 1))}, 0.0
    for epoch in count():
        started = time.perf_counter()
        weights, _, state = sag_solver(
            rows, targets.astype(float), loss="multinomial", random_state=epoch, warm_start_mem=state, **fixed
        )
        seconds += time.perf_counter() - started
        report(weights.T, seconds=seconds)


if __name__ == "__main__":
    main(sys.argv[1])
