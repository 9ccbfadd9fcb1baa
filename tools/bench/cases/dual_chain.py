"""Chains in the dual: against CRFsuite, warm against cold, and with --auto."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ooc_ingest.base.ranges import offsets_of
from ooc_ingest.store import open_store
from tools.bench import tasks
from tools.bench.cases.case import Case
from tools.bench.cases.retraining import warm_against_cold
from tools.bench.judge import objective, weights_of_model
from tools.bench.measure import Curve
from tools.bench.problem import Problem
from tools.bench.race import export, peer_command, race
from tools.bench.session import Session, Training, confirm
from tools.bench.tasks import Task
from tools.bench.wording import distance, seconds, size, speedup, time_to

DUAL_L2 = replace(tasks.CONLL_L2, train="--solver dual")
ELASTIC = replace(tasks.CONLL, train="--solver dual --l2 0.2", penalty=("l1", 0.1), optimum=6010.5)
WNUT = replace(tasks.CONLL, name="wnut17", files=("wnut17/train.conll.gz",), ingest="", test="wnut17/test.conll.gz")


def _solved(session: Session, task: Task, problem: Problem) -> Training:
    ours = session.train(session.ingest(task)[0], *task.train_flags(), optimum=task.optimum)
    confirm(ours.summary["objective"], objective(problem, weights_of_model(problem, ours.model)), "ooc")
    return ours


def _row(session: Session, cells: dict[str, str], ours: Training, theirs: Curve, goal: float, peak: int) -> None:
    cells |= {"Theirs": time_to(theirs, goal), "Dual": time_to(ours.curve, goal)}
    cells |= {"Ratio": speedup(ours.curve, theirs, goal)[0]}
    cells |= {"Dual, certified to 1e-4": seconds(ours.curve.seconds)}
    session.row("dual-chain", cells | {"Their peak": size(peak), "Dual's peak": size(ours.run.peak_bytes)})


def against_crfsuite(session: Session) -> None:
    command, task = peer_command(session, "peers", "crfsuite_usual"), session.prepare(ELASTIC)
    problem = replace(task.problem(session.data), l2=0.2)
    ours, theirs = _solved(session, task, problem), Curve("CRFsuite", task.optimum)
    rows = export(problem, session.scratch / "problem.npz")
    run = race(session, [*command, rows], problem, theirs, -math.inf, math.inf)
    cells = {"Task": "`conll`, `--l1 0.1 --l2 0.2`", "Against": f"CRFsuite, {len(theirs.points)} iterations"}
    _row(session, cells | {"To": distance(theirs.closest)}, ours, theirs, theirs.closest, run.peak_bytes)


def warm_start(session: Session) -> None:
    for name, task in (("conll-l2", DUAL_L2), ("conll`, `--l1 0.1 --l2 0.2", ELASTIC)):
        warm_against_cold(session, name, task)


def _export_store(path: Path, known: np.ndarray | None = None) -> tuple[Path, np.ndarray, list[str]]:
    """A store's rows for the peer, with its keys and labels. Features that `known` lacks get a number past its end."""
    with open_store(path) as store:
        batches, labels = [segment.to_batch() for segment in store.segments], store.labels
    keys = np.concatenate([batch.keys[batch.columns] for batch in batches])
    known = np.unique(keys) if known is None else known
    arrays: dict[str, Any] = {
        "columns": np.where(np.isin(keys, known), known.searchsorted(keys), len(known)),
        "indptr": offsets_of(np.concatenate([np.diff(batch.indptr) for batch in batches])),
        "starts": offsets_of(np.concatenate([np.diff(np.asarray(batch.sequence_indptr)) for batch in batches])),
        "targets": np.concatenate([batch.labels for batch in batches]),
    }
    np.savez(path.with_suffix(".npz"), features=len(known), strength=0.0, **arrays)
    return path.with_suffix(".npz"), known, labels


def _chunks(tags: list[str], starts: set[int]) -> set[tuple[int, int, str]]:
    """As conlleval finds them in IOB tags."""
    found: list[tuple[int, int, str]] = []
    for at, tag in enumerate(tags):
        if tag.startswith("I-") and at not in starts and found and found[-1][1:] == (at, tag[2:]):
            found[-1] = found[-1][0], at + 1, tag[2:]
        elif tag != "O":
            found.append((at, at + 1, tag[2:]))
    return set(found)


def _crfsuite_f1(session: Session, task: Task, store: Path, test: Path) -> float:
    """On the very features that ooc has."""
    rows, keys, labels = _export_store(store)
    test_rows, _, test_labels = _export_store(session.ingest(task, test, name="test-store")[0], keys)
    session.run(*peer_command(session, "peers", "crfsuite_usual"), rows, test_rows, session.scratch / "tags.npy")
    with np.load(test_rows) as arrays:
        starts = set(arrays["starts"].tolist())
        truth = _chunks([test_labels[label] for label in arrays["targets"]], starts)
    given = _chunks([labels[label] for label in np.load(session.scratch / "tags.npy")], starts)
    return 2 * len(truth & given) / (len(truth) + len(given))


def auto(session: Session) -> None:
    """--auto sees only the training file."""
    for task in (WNUT, tasks.CONLL):
        store, _ = session.ingest(task, *([session.sample(task)] if session.settings.quick else []))
        ours, test = session.train(store, "--auto"), session.data / str(task.test)
        cells = {"Task": f"`{task.name}`", "`--auto` chose": f"`{' '.join(ours.summary['chosen'])}`"}
        cells |= {"Whole command": seconds(ours.run.seconds)}
        cells |= {"`chunk_f1`": f"{session.ooc('eval', ours.model, test).summary['chunk_f1']:.4f}"}
        if task is WNUT:
            cells["CRFsuite, c1 = c2 = 0.1"] = f"{_crfsuite_f1(session, task, store, test):.4f}"
        session.row("auto-chains", cells)


CASES = {
    "dual-conll-crfsuite": Case(against_crfsuite, 2, "c1 = c2 = 0.1: to CRFsuite's objective after 100 iterations"),
    "dual-chain-warm": Case(warm_start, 1, "a chain in the dual, warm against cold after 5% more rows"),
    "auto-chains": Case(auto, 2, "--auto on wnut17, against CRFsuite on the same features, and on conll"),
}
