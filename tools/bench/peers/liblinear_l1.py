"""LIBLINEAR -s 6. It has no callback, so it is run afresh at ever tighter tolerances, and each run is timed alone."""

import sys
import time

import numpy as np
from liblinear.liblinearutil import problem, train

from tools.bench.peers.protocol import load, report


def main(path: str) -> None:
    rows, targets, l1 = load(path)
    loaded = problem(targets, rows)
    for tolerance in np.geomspace(1e-1, 1e-8, 57):
        started = time.perf_counter()
        model = train(loaded, f"-q -s 6 -c {1 / l1} -e {tolerance}")
        seconds = time.perf_counter() - started
        weights, _ = model.get_decfun(model.get_labels().index(1))
        report(np.array(weights)[:, None], seconds=seconds)


if __name__ == "__main__":
    main(sys.argv[1])
