from collections import deque
from functools import partial
from itertools import islice

import numpy as np
import pytest

from ooc.cli import ingest, train
from tests.tools.small import small_problem
from tools.baselines.blockwise import feature_bcd
from tools.baselines.exponentiated import exponentiated_gradient
from tools.baselines.proximal import fista, prox_gd, sparsa
from tools.baselines.quasi_newton import owl_qn
from tools.baselines.stochastic import fobos, sgd_cumulative_l1, sgd_l2
from tools.bench.judge import objective, weights_of_model

# Each method, the yields that it gets, and how near it must come. Stochastic methods close in slowly.
L1 = {
    "owl-qn": (owl_qn, 400, 1e-5),
    "prox-gd": (prox_gd, 400, 1e-5),
    "bcd": (feature_bcd, 400, 1e-5),
    "sgd": (partial(sgd_cumulative_l1, rate=1.5), 3000, 1e-4),
}
L2 = {
    "l-bfgs": (owl_qn, 400, 1e-5),
    "eg": (exponentiated_gradient, 400, 1e-5),
    "sgd": (partial(sgd_l2, rate=0.5), 3000, 1e-4),
    "sgd-geometric": (partial(sgd_l2, rate=1.0, geometric=True), 100, 1e-4),
}
GROUP = {"fista": (fista, 400, 1e-5), "sparsa": (sparsa, 400, 1e-5), "fobos": (partial(fobos, rate=0.03), 3000, 1e-4)}
PROBLEMS = [("chain", "l1", 1.0, L1), ("tree", "l1", 1.0, L1), ("chain", "l2", 1.0, L2), ("hinge", "group", 8.0, GROUP)]


@pytest.mark.parametrize(("kind", "penalty", "strength", "methods"), PROBLEMS, ids=["chain", "tree", "l2", "group"])
def test_each_baseline_reaches_the_optimum_that_ooc_finds(tmp_path, monkeypatch, kind, penalty, strength, methods):
    problem = small_problem(tmp_path, kind, **{penalty: strength})
    monkeypatch.chdir(tmp_path)
    structure = {"chain": ["--sequences"], "tree": ["--taxonomy", "taxonomy.txt"]}.get(kind, [])
    assert ingest.main(["rows.svm", "-o", "store", "--memory=4GB", *structure]) == 0
    assert (
        train.main(["store", "-o", "model", "--memory=4GB", f"--model={kind}", f"--{penalty}={strength}", "--tol=1e-7"])
        == 0
    )
    optimum = objective(problem, weights_of_model(problem, tmp_path / "model"))
    assert optimum < 0.99 * objective(problem, np.zeros(problem.shape))
    for name, (method, yields, tolerance) in methods.items():
        (weights,) = deque(islice(method(problem), yields), maxlen=1)
        assert objective(problem, weights) == pytest.approx(optimum, rel=tolerance), name
