"""A loss, a penalty and a method are one file each: those beside this one are added without any other edit."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import minimize

import ooc
from ooc.losses.base import Loss
from ooc.methods.prox_qn.descent import Descent
from ooc.methods.prox_qn.method import WorkingSetMethod
from ooc.registry import LOSSES, METHODS, PENALTIES
from ooc_ingest.base.errors import UsageError
from tests.losses import reference

RANDOM = np.random.default_rng(0)
X = np.round(RANDOM.normal(size=(60, 12)) * 8) / 8 * (RANDOM.random((60, 12)) < 0.4)
Y = (X @ RANDOM.normal(size=(12, 3)) + RANDOM.gumbel(size=(60, 3))).argmax(axis=1)
TRUTH = np.eye(3, dtype=bool)[Y]
HERE = Path(__file__).parent


@pytest.fixture(autouse=True)
def added(monkeypatch):
    """Run the three files, and forget their names afterwards."""
    for registry in (LOSSES, PENALTIES, METHODS):
        for name in registry.names():
            registry[name]
        monkeypatch.setattr(registry, "classes", dict(registry.classes))
    for name in ("smooth_hinge.py", "lopsided.py", "gradient_descent.py"):
        exec((HERE / name).read_text(), {})


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("extensions") / "store"
    ooc.ingest(X, path, labels=Y)
    return path


def smooth_hinge(scores):
    signs = np.where(TRUTH, 1, -1)
    u = 1 - signs * scores
    return np.select([u < 0, u < 1], [0, u**2 / 2], u - 0.5).sum(), -signs * np.clip(u, 0, 1)


def optimum(model, l1=0.0, l2=0.0, lopsided=0.0):
    """By scipy, with w = u - v for u, v >= 0."""
    prices = np.repeat([l1 + lopsided, l1 + 3 * lopsided], 36)

    def objective(parts):
        w = (parts[:36] - parts[36:]).reshape(12, 3)
        value, slope = reference.flat(model, X @ w, TRUTH, np.ones(60)) if model == "softmax" else smooth_hinge(X @ w)
        gradient = (X.T @ slope + l2 * w).ravel()
        return value + l2 / 2 * (w**2).sum() + prices @ parts, np.append(gradient, -gradient) + prices

    found = minimize(objective, np.zeros(72), jac=True, bounds=[(0, None)] * 72, options={"ftol": 1e-15, "gtol": 1e-9})
    return found.fun, (found.x[:36] - found.x[36:]).reshape(12, 3)


@pytest.mark.parametrize(
    ("model", "penalty"),
    [
        ("smooth-hinge", {"l1": 0.5}),
        ("smooth-hinge", {"l2": 0.5}),
        ("smooth-hinge", {"lopsided": 0.4}),
        ("softmax", {"lopsided": 0.4}),
        ("softmax", {"lopsided": 0.3, "l1": 0.2, "l2": 0.5}),
    ],
)
def test_a_new_loss_and_penalty_train_to_the_optimum_and_predict(store, tmp_path, model, penalty):
    result = ooc.train(store, tmp_path / "model", model=model, gap=1e-4, **penalty)
    value, w = optimum(model, **penalty)
    assert result.converged and result.lower_bound <= value == pytest.approx(result.objective, rel=1e-4)
    with ooc.load(tmp_path / "model") as loaded:
        np.testing.assert_allclose(loaded.scores(X), X @ w, atol=0.05)
        assert np.mean(np.array(loaded.predict(X), int) == (X @ w).argmax(axis=1)) > 0.9


def test_a_new_method_trains_and_is_refused_what_it_does_not_declare(store, tmp_path):
    result = ooc.train(store, tmp_path / "model", l2=1, solver="gradient-descent", prune=0.05)
    value, w = optimum("softmax", l2=1)
    assert result.solver == "gradient-descent" and result.objective == pytest.approx(value, rel=1e-4)
    with ooc.load(tmp_path / "model") as loaded:
        np.testing.assert_allclose(loaded.scores(X), X @ np.where(abs(w) > 0.05, w, 0), atol=0.12)
    assert ooc.train(store, tmp_path / "model", l2=1).solver != "gradient-descent"
    for options, reason in (({"l1": 1}, "--l2 alone"), ({"intercept": True}, "--intercept"), ({"workers": 1}, "one")):
        with pytest.raises(UsageError, match=f"--solver gradient-descent .*{reason}.* Use --solver"):
            ooc.train(store, tmp_path / "model", l2=1, solver="gradient-descent", memory="1GB", **options)


def test_a_new_method_on_a_working_set_is_only_a_step(store, tmp_path):
    class ProximalGradient(Descent):
        def step(self, point):
            steps = np.full(len(point.w), 2 / np.linalg.norm(X, 2) ** 2)
            point.w = point.penalty.prox(point.w - steps * point.gradient, point.objective.groups, steps)
            point.refresh()
            return True

    class Ista(WorkingSetMethod, name="ista"):
        def descent(self):
            return ProximalGradient

    result = ooc.train(store, tmp_path / "model", l1=1, solver="ista")
    assert result.solver == "ista" and result.objective == pytest.approx(optimum("softmax", l1=1)[0], rel=1e-4)


def test_what_is_unknown_half_written_or_unsupported_is_an_error(store, tmp_path):
    class Unfinished(Loss, name="unfinished"):
        def evaluate(self, scores, rows, transitions, sums):
            return 0.0

    with pytest.raises(TypeError, match=r"curvature.*multiply"):
        ooc.train(store, tmp_path / "model", model="unfinished", l1=1)
    with pytest.raises(UsageError, match="smooth-hinge"):
        LOSSES["huber"]
    for options in ({"model": "smooth-hinge", "l1": 1}, {"lopsided": 1}):
        with pytest.raises(UsageError, match="Use --solver prox-qn"):
            ooc.train(store, tmp_path / "model", solver="bcd", **options)


def test_files_in_the_package_become_flags_without_importing_numpy(tmp_path):
    shutil.copytree(Path(ooc.__file__).parent, tmp_path / "ooc", ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(HERE / "smooth_hinge.py", tmp_path / "ooc/losses")
    shutil.copy(HERE / "lopsided.py", tmp_path / "ooc/penalties")
    (tmp_path / "ooc/methods/new").mkdir()
    shutil.copy(HERE / "gradient_descent.py", tmp_path / "ooc/methods/new/method.py")
    code = "import sys; sys.modules['numpy'] = None; from ooc.cli.train import main; main(['--help'])"
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "gradient-descent" in done.stdout
    assert "smooth-hinge" in done.stdout and "--lopsided X" in done.stdout and "negative ones first" in done.stdout
