"""Small runs that between them call every kernel, with every type of argument. They work in the current folder.

The models and solvers are those that the options list, so a new one is run without being named here.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
import shutil
from collections import ChainMap
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import ooc
from ooc.cli import evaluate, inspect, predict
from ooc.compile.samples import SAMPLES, STORES, rows, write_sample
from ooc.options.train import train_options
from ooc.registry import PENALTIES

Problem = Callable[[], object]

_QUIET: dict[str, Any] = {"threads": 1, "memory": "1GB", "progress": ooc.Progress()}  # they use little of that
_TOLERANCES = {"float32": 1e-3, "float64": 1e-7}
_L1, _GROUP, _L2, _BOTH = {"l1": 0.3}, {"group": 0.5}, {"l2": 1.0}, {"l1": 0.1, "l2": 1.0}
_TAGGED = [name for name, sample in STORES.items() if sample.suffix == "conll"]


@functools.cache
def _store(name: str) -> str:
    ooc.ingest(write_sample(name), f"{name}.store", **SAMPLES[name].flags, **_QUIET)
    return f"{name}.store"


def _train(name: str, *settings: dict[str, Any], **flags: Any) -> bool:
    """False if the flags don't go with each other or with the sample."""
    store, given = _store(name), ChainMap[str, Any](flags, *settings, _QUIET, {"max_iter": 4})
    with contextlib.suppress(ooc.UsageError):
        ooc.train(store, "model", **given)
        return True
    return False


def _retrain(name: str, *settings: dict[str, Any], **flags: Any) -> None:
    if _train(name, *settings, **flags):
        _train(name, *settings, warm_start="model", **flags)


def _stream_rows(tol: float) -> None:
    """No budget would make the dual solver keep so few rows on scratch."""
    from ooc.methods.dual_cd import plan, trainer

    with mock.patch.object(trainer, "plan_dual", lambda *given: replace(plan.plan_dual(*given), row_blocks=1)):
        _retrain("sets", _BOTH, solver="dual", tol=tol)
        _train("binary", l2=1e-3, model="ovr-hinge", solver="dual", tol=tol, max_iter=60)  # slow enough for momentum


def _sample_leaves(name: str, **flags: Any) -> None:
    """As for far more rows."""
    from ooc.methods.prox_qn.sampled import method

    with mock.patch.multiple(method, _FEWEST_OUTPUTS=0, _FEWEST_SCORES=0):
        _retrain(name, _L1, **flags)


def _split_large_nodes() -> None:
    """As for nodes of many blocks of rows."""
    from ooc.methods.label_tree import node_rows, stopping

    with mock.patch.object(node_rows, "BLOCK_SIZE", 1000):
        _train("sets", _L2, model="label-tree")
        with mock.patch.multiple(stopping, QUICK_SWEEPS=((0, 2),), QUICK_FEATURES=0):
            _train("sets", _L2, model="label-tree", scale="tfidf", max_iter=10)


def _search_without_cache() -> None:
    """As for a label tree that is larger than the budget."""
    from ooc.prediction.beam import ForestSearch

    with mock.patch.object(ForestSearch, "_keep"):
        _predict("sets", _L2, model="label-tree")


def _predict(name: str, *settings: dict[str, Any], **flags: Any) -> None:
    """Train a model, and put it to every use."""
    if not _train(name, *settings, max_iter=2, **flags):
        return
    data, common = write_sample(name), ["--quiet", "--threads", "1", "--memory", "1GB"]
    with ooc.load("model") as model:
        for method in (model.scores, model.probabilities):
            with contextlib.suppress(ooc.UsageError):
                method(data)
        further = ["--legal-tags --top 2", "--fixed-tags", "--spans"] if model.kind == "chain" else []
    for request in ("--top 2 --explain 2", "--marginals --json", *further):
        predict.main(["model", data, *request.split(), *common])
    evaluate.main(["model", data, *([] if further else ["--top", "2"]), *common])
    inspect.main(["model", "--weights", *common])
    inspect.main([_store(name), "--verify", *common])


def _append_objects(kind: str, **flags: Any) -> None:
    """Rows from Python, and a store of several batches."""
    import numpy as np
    from scipy import sparse

    labels, dense = [row.label for row in rows(3)], np.array([row.features[:5] for row in rows(3)], np.float64)
    records = [{"text": row.words, "size": row.features[0] / 4, "kind": f"k{row.features[1]}"} for row in rows(3)]
    data: Any = records if kind == "records" else sparse.csr_array(dense) if kind == "sparse" else dense
    ooc.ingest(data[:120], "objects", labels=labels[:120], overwrite=True, **flags, **_QUIET)
    ooc.ingest(data[120:], "objects", labels=labels[120:], append=True, **_QUIET)
    settings: dict[str, Any]
    for settings in (_L1, _L2 | {"scale": "tfidf"}, _L2 | {"solver": "newton-cg"}):
        ooc.train("objects", "model", max_iter=2, **settings, **_QUIET)
        with ooc.load("model") as model:
            for some in (data, data[:1]):
                model.predict(some)
            model.evaluate(data, labels)
            model.weights()


def _retrain_nightly(name: str, **flags: Any) -> None:
    """Rows that come, change and go, and a model that follows them."""
    header, *lines = Path(write_sample(name)).read_text("utf-8").splitlines()
    keyed = [f"{line},row{number}" for number, line in enumerate(lines)]
    for night in (keyed[:-20], keyed[5:]):
        Path("night.csv").write_text("\n".join([f"{header},id", *night]), "utf-8")
        ooc.ingest("night.csv", "nightly", sync=True, force=True, key="id", **SAMPLES[name].flags, **_QUIET)
        ooc.train("nightly", "updated", update=True, force=True, **flags, **_QUIET)
    shutil.rmtree("nightly")
    Path("updated").unlink()


def _pack_arrays() -> None:
    """As in a segment of many non-zeros."""
    from ooc_ingest.store import writer

    with mock.patch.object(writer, "_SMALL_NONZEROS", 0):
        ooc.ingest(write_sample("sets"), "packed", **SAMPLES["sets"].flags, **_QUIET)
    ooc.train("packed", "model", max_iter=2, l1=0.3, **_QUIET)


def _read_as_earlier_releases() -> None:
    """Their stores and models make text into features in their own way."""
    from ooc_ingest.features.recipe import Recipe
    from ooc_ingest.pipeline.run import ingest

    recipe = Recipe(spelling=2, ngrams=2, chars="3-4", text=("text",), ignore=("size", "kind", "weight"))
    ingest(write_sample("grams"), "earlier", recipe, overwrite=True, threads=1)
    ooc.train("earlier", "model", max_iter=2, l2=1.0, **_QUIET)
    with ooc.load("model") as model:
        model.predict([{"text": "Wörd1 Wörd2"}])


def _apply_penalties() -> None:
    """As they are applied beside a penalty that a program has defined."""
    import numpy as np

    for name in PENALTIES.names():
        PENALTIES[name]().prox(np.ones(1), np.arange(2), np.ones(1))


def _choices(option: str) -> list[str]:
    return [name for name in dict.fromkeys(train_options()[option].allowed or ()) if name != "auto"]


def _models() -> Iterator[tuple[str, str]]:
    """Each sample with each model that may suit it."""
    pairs = itertools.product(_choices("model"), STORES)
    return ((name, model) for model, name in pairs if (model == "chain") == (name in _TAGGED))


def _reading() -> Iterator[Problem]:
    yield from (partial(_predict, name, _L1) for name in SAMPLES if name not in STORES)
    yield from (partial(_append_objects, kind) for kind in ("dense", "sparse", "records"))
    yield partial(_append_objects, "records", text="text", ngrams=2, chars="3-4")
    yield partial(_predict, "classes", _L2, model="softmax", bins=4, cross="kind,size", min_count=2)
    yield _apply_penalties
    yield _pack_arrays
    yield _read_as_earlier_releases


def _solving(solver: str, tol: float) -> Iterator[Problem]:
    for (name, model), penalty in itertools.product(_models(), (_L1, _GROUP, _L2, _BOTH)):
        # Only the choice of a solver, and the layout of its products, depend on a store's shape.
        takes = name not in _TAGGED and penalty is _L1 if solver == "auto" else name in ("classes", *_TAGGED)
        if takes and model != "label-tree":
            yield partial(_train, name, penalty, model=model, solver=solver, tol=tol)


def _with_options(tol: float) -> Iterator[Problem]:
    for name, penalty in itertools.product(("classes", "sets", "chain"), (_L1, _L2, _GROUP)):
        yield partial(_retrain, name, penalty, tol=tol, scale="tfidf", bias=True, prune=0.01)
        yield partial(_retrain, name, penalty, tol=tol, scale="standard", intercept=True)
    for name, penalty in itertools.product(("classes", "chain"), (_L1, _L2)):
        yield partial(_train, name, penalty, tol=tol, path=2, valid_fraction=0.3)
    yield partial(_stream_rows, tol)


def _sampling() -> Iterator[Problem]:
    for tol in _TOLERANCES.values():
        yield partial(_sample_leaves, "classes", model="softmax", tol=tol, intercept=True)
        yield partial(_sample_leaves, "wide", model="tree", tol=tol)


def _label_trees() -> Iterator[Problem]:
    for tol, name, source in itertools.product(_TOLERANCES.values(), ("sets", "wide"), _choices("tree_from")):
        yield partial(_retrain, name, _L2, model="label-tree", tree_from=source, tol=tol, scale="tfidf", bias=True)
    yield _split_large_nodes
    yield _search_without_cache
    yield partial(_retrain, "sets", _L2, model="label-tree", max_iter=1)
    yield partial(_predict, "classes", _L2, model="label-tree", trees=2)


def _updates() -> Iterator[Problem]:
    for model in ("label-tree", "ovr-hinge", "softmax"):
        yield partial(_retrain_nightly, "classes", model=model, l2=1.0, scale="tfidf")
    yield partial(_retrain_nightly, "classes")


def _predicting() -> Iterator[Problem]:
    yield from (partial(_predict, name, _L1, model=model) for name, model in _models() if name != "wide")
    yield from (partial(_predict, name, auto=True, report="report.html") for name in ("classes", "sets", "chain"))


def _groups() -> Iterator[tuple[str, Iterator[Problem]]]:
    """Neighbours share few kernels, since they are run side by side."""
    yield "reading", _reading()
    for solver, (precision, tol) in itertools.product([*_choices("solver"), "auto"], _TOLERANCES.items()):
        yield f"{solver} {precision}", _solving(solver, tol)
    yield "sampling", _sampling()
    yield "label trees", _label_trees()
    yield "updates", _updates()
    yield "predicting", _predicting()
    for precision, tol in _TOLERANCES.items():
        yield f"options {precision}", _with_options(tol)


PROBLEMS = {name: list(group) for name, group in _groups()}
