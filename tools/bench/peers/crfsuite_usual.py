"""CRFsuite as it is usually run: c1 = c2 = 0.1 and 100 iterations, with every transition and the observed states.

With one file of rows it races, and the judge confirms its last objective. With a second, it tags that one's rows and
saves the labels' numbers in a third.
"""

import sys
from itertools import pairwise

import numpy as np
import pycrfsuite

from tools.bench.peers.crfsuite_train import Trainer, append_all, saved_weights
from tools.bench.peers.protocol import report

SETTINGS = {"c1": 0.1, "c2": 0.1, "max_iterations": 100, "feature.possible_transitions": True}


def tag(model: str, path: str) -> np.ndarray:
    tagger, labels = pycrfsuite.Tagger(), []
    with tagger.open(model), np.load(path) as arrays:
        columns, indptr = arrays["columns"].astype(str), arrays["indptr"]
        for first, last in pairwise(arrays["starts"]):
            labels += tagger.tag([columns[indptr[row] : indptr[row + 1]].tolist() for row in range(first, last)])
    return np.array(labels).astype(int)


def main(path: str, test: str = "", output: str = "") -> None:
    trainer, model = Trainer("lbfgs"), path + ".crfsuite"
    counts = append_all(trainer, path)
    trainer.set_params(SETTINGS)
    trainer.racing = not test
    trainer.train(model)
    if test:
        np.save(output, tag(model, test))
    else:
        report(saved_weights(model, *counts), objective=trainer.objective)


if __name__ == "__main__":
    main(*sys.argv[1:])
