"""CRFsuite's OWL-QN on binary features, with c2=0 and all possible states and transitions.

It gives out weights only when it ends, so the curve is the objective that it logs. A first run of two iterations
lets the judge confirm that this objective is ours. The clock starts after its feature generation.
"""

import re
import sys
import time
from itertools import pairwise

import numpy as np
import pycrfsuite

from tools.bench.peers.protocol import report


class Trainer(pycrfsuite.Trainer):
    racing = False
    objective = seconds = resumed = 0.0

    def message(self, text: str) -> None:
        if text.startswith("L-BFGS optimization"):
            self.seconds, self.resumed = 0.0, time.perf_counter()
        elif logged := re.match(r"Loss: (\S+)", text):
            self.objective = float(logged[1])
            self.seconds += time.perf_counter() - self.resumed
            if self.racing:
                report(seconds=self.seconds, objective=self.objective)
            self.resumed = time.perf_counter()


def append_all(trainer: Trainer, path: str) -> tuple[int, int]:
    """Load the sequences, named by column and label number. Returns the counts of both."""
    with np.load(path) as arrays:
        columns, indptr, targets = arrays["columns"], arrays["indptr"], arrays["targets"]
        names = np.array([str(column) for column in range(arrays["features"])], object)
        for first, last in pairwise(arrays["starts"]):
            items = [names[columns[indptr[row] : indptr[row + 1]]].tolist() for row in range(first, last)]
            trainer.append(items, [str(target) for target in targets[first:last]])
        trainer.set("c1", float(arrays["strength"]))
    return len(names), targets.max() + 1


def saved_weights(model: str, features: int, labels: int) -> np.ndarray:
    weights, tagger = np.zeros((features + labels, labels)), pycrfsuite.Tagger()
    with tagger.open(model):
        dump = tagger.info()
    for first_row, table in ((0, dump.state_features), (features, dump.transitions)):
        for (row, label), weight in table.items():
            weights[first_row + int(row), int(label)] = weight
    return weights


def main(path: str) -> None:
    trainer, model = Trainer("lbfgs"), path + ".crfsuite"
    counts = append_all(trainer, path)
    trainer.set_params({"feature.possible_states": True, "feature.possible_transitions": True, "c2": 0.0})
    trainer.set_params({"epsilon": 0.0, "delta": 0.0, "max_linesearch": 100, "max_iterations": 2})
    trainer.train(model)
    report(saved_weights(model, *counts), objective=trainer.objective)
    trainer.racing = True
    trainer.set("max_iterations", 1_000_000)
    trainer.train(model)


if __name__ == "__main__":
    main(sys.argv[1])
