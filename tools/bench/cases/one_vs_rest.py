"""One-vs-rest logistic models under --l1 1: against LIBLINEAR, and under a time limit."""

from functools import partial
from pathlib import Path

import numpy as np

from ooc.model.saved import load_model
from ooc_ingest.store import open_store
from tools.bench.cases.case import Case
from tools.bench.cases.dual import export_rows, ingest_set
from tools.bench.classifiers import SETS
from tools.bench.environments import python_of
from tools.bench.measure import RunError
from tools.bench.session import Session
from tools.bench.wording import distance, seconds, size, times

FLAGS = ("--model", "logistic", "--l1", 1)
TIME_LIMIT, PEER_PATIENCE = 10, 30


def _precision(session: Session, name: str, model: Path) -> str:
    test = session.data / SETS[name].train.replace("/train.", "/test.")
    return f"{session.ooc('eval', model, test).summary['precision_at_1']:.3f}"


def _sampled_weights(store: Path, model: Path, count: int, path: Path) -> int:
    """Save the weights of labels that are evenly spaced by frequency. Returns how many labels the store has."""
    with open_store(store) as opened, load_model(model) as saved:
        by_count = np.argsort(-opened.label_counts, kind="stable")
        labels = np.sort(by_count[((np.arange(count) + 0.5) * len(by_count) / count).astype(int)])
        keys = np.concatenate([some.keys for some in opened.feature_marginals(1 << 16)])
        weights = np.zeros((count, len(keys)))
        for block in saved.blocks():
            columns, own = (
                np.repeat(keys.searchsorted(block.keys), np.diff(block.indptr)),
                np.isin(block.outputs, labels),
            )
            weights[labels.searchsorted(block.outputs[own]), columns[own]] = block.values[own]
    np.savez(path, labels=labels, weights=weights)
    return len(by_count)


def converged(name: str, sample: int, session: Session) -> None:
    """Our time is the whole command's. LIBLINEAR's is of its training calls on `sample` labels, scaled up to all."""
    store, _ = ingest_set(session, name)
    session.ooc("train", store, "-o", session.scratch / "model", *FLAGS, "--max-time", 0.1)  # compiles the kernels
    ours = session.train(store, *FLAGS, *(("--max-time", 3) if session.settings.quick else ()))
    if not (ours.summary["converged"] or session.settings.quick):
        raise RunError(f"{name} has not converged")
    cells = {"Set": f"`{name}`", "ooc": seconds(ours.run.seconds), "Peak": size(ours.run.peak_bytes)}
    cells |= {"Certified gap": distance(ours.summary["gap"]), "Weights": f"{ours.summary['nonzeros']:,}"}
    cells |= {"Precision at 1": _precision(session, name, ours.model)}
    if sample := min(sample, 2) if session.settings.quick else sample:
        rows, weights = export_rows(store, session.scratch / "rows.npz"), session.scratch / "weights.npz"
        labels, python = _sampled_weights(store, ours.model, sample, weights), python_of("peers", session.settings.work)
        peer = session.run(python, "-m", "tools.bench.peers.liblinear_ovr", rows, weights, PEER_PATIENCE).summary
        if peer["distance"] < -1e-4 and not session.settings.quick:
            raise RunError(f"LIBLINEAR's objective is {distance(-peer['distance'])} below ooc's")
        whole, more = peer["seconds"] * labels / sample, "" if peer["reached"] else "more than "
        cells |= {"LIBLINEAR": more + seconds(whole), "Its sample": f"{sample} labels, `-e {peer['tolerance']:.0e}`"}
        cells |= {"Ratio": more + times(whole / ours.run.seconds)}
    session.row("one-vs-rest", cells)


def limited(session: Session) -> None:
    limit = session.limit(TIME_LIMIT)
    for name in ("delicious", "citeulike"):
        cells = {"Set": f"`{name}`", "`--max-time`": seconds(limit)}
        store, model = ingest_set(session, name)[0], session.scratch / "model"
        if name == "delicious":  # compiles the kernels
            session.ooc("train", store, "-o", model, *FLAGS, "--max-time", 0.1)
        run = session.ooc("train", store, "-o", model, *FLAGS, "--max-time", limit)
        cells |= {"Took": seconds(run.summary["seconds"]), "Objective": f"{run.summary['objective']:.4g}"}
        cells["Precision at 1"] = str(_precision(session, name, model))
        session.row("one-vs-rest-limited", cells)


CASES = {
    "ovr-delicious": Case(partial(converged, "delicious", 24), 0.5, "983 labels under --l1, against LIBLINEAR"),
    "ovr-debtags": Case(partial(converged, "debtags", 4), 2, "568 labels under --l1, against LIBLINEAR"),
    "ovr-citeulike": Case(partial(converged, "citeulike", 0), 1.5, "46,441 labels under --l1, in 512MB"),
    "ovr-max-time": Case(limited, 2, "--l1 under a short --max-time"),
}
