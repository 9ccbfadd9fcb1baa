"""LIBLINEAR -s 6 on some labels, to within 1e-4 of ooc's objective: liblinear_ovr ROWS.npz WEIGHTS.npz PATIENCE

It is run afresh at ever tighter tolerances, and only the last run's training calls count. It gives up once all the runs
have taken PATIENCE seconds.
"""

import json
import sys
import time

import numpy as np
import scipy.sparse as sp
from liblinear.liblinearutil import problem, train

GOAL = 1e-4
TOLERANCES = np.geomspace(1e-2, 1e-8, 13).tolist()


def main(rows_path: str, weights_path: str, patience: str) -> None:
    with np.load(rows_path) as arrays, np.load(weights_path) as ours:
        rows = sp.csr_matrix((arrays["values"], arrays["columns"], arrays["indptr"]))
        truth = sp.csr_matrix((np.ones(len(arrays["labels"])), arrays["labels"], arrays["label_indptr"]))
        targets, our_weights = 2 * truth[:, ours["labels"]].toarray().T - 1, ours["weights"]
    rows.sort_indices()
    loaded = problem(targets[0], rows)

    def objective_of(signs: np.ndarray, w: np.ndarray) -> float:
        return float(np.logaddexp(0, -signs * (rows @ w)).sum() + np.abs(w).sum())

    our_objective, spent = sum(map(objective_of, targets, our_weights)), 0.0
    for tolerance in TOLERANCES:
        seconds = objective = 0.0
        for signs in targets:
            np.ctypeslib.as_array(loaded.y, signs.shape)[:] = signs
            started = time.process_time()
            model = train(loaded, f"-q -s 6 -c 1 -e {tolerance}")
            seconds += time.process_time() - started
            objective += objective_of(signs, np.ctypeslib.as_array(model.w, (rows.shape[1],)) * model.get_labels()[0])
        if (reached := objective <= our_objective * (1 + GOAL)) or (spent := spent + seconds) > float(patience):
            break
    distance = objective / our_objective - 1
    print(json.dumps({"tolerance": tolerance, "seconds": seconds, "distance": distance, "reached": reached}))


if __name__ == "__main__":
    main(*sys.argv[1:])
