"""CRFsuite as it is usually run: c1 = c2 = 0.1 and 100 iterations, with every transition and the observed states.

It races on a file of rows, and the judge confirms its last objective.
"""

import sys

from tools.bench.peers.crfsuite_train import Trainer, append_all, saved_weights
from tools.bench.peers.protocol import report

SETTINGS = {"c1": 0.1, "c2": 0.1, "max_iterations": 100, "feature.possible_transitions": True}


def main(path: str) -> None:
    trainer, model = Trainer("lbfgs"), path + ".crfsuite"
    counts = append_all(trainer, path)
    trainer.set_params(SETTINGS)
    trainer.racing = True
    trainer.train(model)
    report(saved_weights(model, *counts), objective=trainer.objective)


if __name__ == "__main__":
    main(*sys.argv[1:])
