"""Our compiler steps against numba's: each method must train the same model under both."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import ooc
from ooc.methods.base import all_methods
from ooc_ingest.base.compiler import uses_own_steps
from tests.training.problems import sample

TRAINING = """
import json, sys
import ooc
from ooc.methods.prox_qn.sampled import method

objectives = {}
for name, (store, options) in json.loads(sys.argv[1]).items():
    method._FEWEST_OUTPUTS = method._FEWEST_SCORES = 0 if "sampled" in name else 1 << 60
    result = ooc.train(store, f"{name}.{sys.argv[2]}", max_iter=5, threads=1, memory="2GB", **options)
    objectives[name] = result.objective
print(json.dumps([objectives, "ooc_ingest.base.compiler.pipeline" in sys.modules]))
"""
JOBS = {
    "label-tree": ["rows", {"model": "label-tree", "l2": 1}],
    "dual-cd": ["rows", {"solver": "dual", "model": "ovr-hinge", "l2": 1}],
    "dual-chain": ["sequences", {"solver": "dual", "l2": 1}],
    "prox-newton": ["rows", {"solver": "prox-newton", "model": "logistic", "l1": 0.5}],
    "sampled-softmax": ["rows", {"solver": "prox-qn", "l1": 0.5}],
    "prox-qn": ["rows", {"solver": "prox-qn", "l1": 0.5}],
    "l-bfgs": ["rows", {"solver": "prox-qn", "l2": 1}],
    "newton-cg": ["rows", {"solver": "newton-cg", "l2": 1}],
    "bcd": ["rows", {"solver": "bcd", "l1": 0.5}],
    "bcd-random": ["rows", {"solver": "bcd-random", "l1": 0.5}],
}


@pytest.mark.skipif(not uses_own_steps(), reason="only numba's own steps are in use")
def test_every_method_trains_the_same_model(tmp_path):
    assert set(JOBS) == {method.name for method in all_methods()}
    rows, labels = sample(0, rows=120)
    ooc.ingest(rows, tmp_path / "rows", labels=labels)
    ooc.ingest(rows, tmp_path / "sequences", labels=labels, lengths=[4] * 30)
    found = {}
    for steps in ("ours", "numba"):
        variables = os.environ | {"OOC_COMPILER": steps, "PYTHONPATH": str(Path(__file__).parents[2])}
        command = [sys.executable, "-c", TRAINING, json.dumps(JOBS), steps]
        found[steps], imported = json.loads(subprocess.check_output(command, cwd=tmp_path, env=variables))
        assert imported == (steps == "ours")
    assert found["ours"] == pytest.approx(found["numba"], rel=1e-6)
    for name in JOBS:
        with ooc.load(tmp_path / f"{name}.ours") as ours, ooc.load(tmp_path / f"{name}.numba") as theirs:
            assert np.allclose(ours.weights().matrix.toarray(), theirs.weights().matrix.toarray(), atol=1e-5), name
