"""--solver dual on flat models: against LIBLINEAR, beyond memory, and in parallel."""

import subprocess
from functools import partial
from pathlib import Path

import numpy as np

from ooc.model.saved import load_model
from ooc_ingest.base.ranges import offsets_of
from ooc_ingest.store import open_store
from tools.bench import tasks
from tools.bench.cases.case import Case
from tools.bench.classifiers import SETS
from tools.bench.environments import python_of
from tools.bench.measure import Run, RunError
from tools.bench.session import BUDGET, Session, Training
from tools.bench.wording import distance, seconds, size, times

FILES = {"news20": tasks.NEWS20.files} | {name: (one.train, *one.flags) for name, one in SETS.items()}
FLAGS = ("--solver", "dual", "--l2", 1, "--scale", "tfidf", "--bias")
HINGE = ("--model", "ovr-hinge", *FLAGS)


def ingest_set(session: Session, name: str) -> tuple[Path, Run]:
    (file, *flags), store = FILES[name], session.scratch / name
    return store, session.ooc("ingest", session.data / file, "-o", store, "--overwrite", *flags)


def export_rows(store: Path, path: Path) -> Path:
    """The store's counts and labels, for a peer."""
    with open_store(store) as opened:
        batches = [segment.to_batch() for segment in opened.segments]
    keys = np.unique(np.concatenate([batch.keys for batch in batches]))
    values = [np.ones(len(batch.columns)) if batch.values is None else batch.values for batch in batches]
    np.savez(
        path,
        indptr=offsets_of(np.concatenate([np.diff(batch.indptr) for batch in batches])),
        columns=np.concatenate([keys.searchsorted(batch.keys)[batch.columns] for batch in batches]),
        values=np.concatenate(values).astype(np.float64),
        label_indptr=offsets_of(np.concatenate([np.diff(batch.label_indptr) for batch in batches])),
        labels=np.concatenate([batch.labels for batch in batches]),
    )
    return path


def against_liblinear(name: str, session: Session) -> None:
    """Our time includes reading the store and certifying the gap. LIBLINEAR's is of its training calls alone."""
    store, _ = ingest_set(session, name)
    rows, python = export_rows(store, session.scratch / "rows.npz"), python_of("peers", session.settings.work)
    for loss in ("ovr-hinge", "logistic"):
        optimum = session.train(store, "--model", loss, *FLAGS, "--tol", 1e-5, "--prune", 1).summary["objective"]
        ours = session.train(store, "--model", loss, *FLAGS)
        ours.model.unlink()
        peer = session.run(python, "-m", "tools.bench.peers.liblinear_l2", rows, loss, optimum).summary
        if not -2e-5 <= peer["objective"] / optimum - 1 <= 1e-4:
            raise RunError(f"LIBLINEAR ends at {peer['objective']}, but ooc's optimum is {optimum}")
        cells = {"Set": name, "Loss": loss, "ooc": seconds(ours.curve.seconds)}
        cells |= {"Certified gap": distance(ours.summary["gap"]), "LIBLINEAR": seconds(peer["seconds"])}
        cells |= {"Its best setting": f"`{peer['setting']}`", "Ratio": times(peer["seconds"] / ours.curve.seconds)}
        session.row("dual-liblinear", cells)


def _scale_row(session: Session, what: str, run: Run, outcome: str) -> None:
    cells = {"Run": what, "Budget": BUDGET, "Time": seconds(run.seconds), "Peak": size(run.peak_bytes)}
    session.row("dual-scale", cells | {"Outcome": outcome})


def many_labels(session: Session) -> None:
    limit = ("--max-time", 5) if session.settings.quick else ()
    ours = session.train(ingest_set(session, "citeulike")[0], *HINGE, "--prune", 0.05, *limit)
    summary = ours.summary
    outcome = f"certified gap {distance(summary['gap'])}; {summary['nonzeros']:,} of {summary['parameters']:,} weights"
    _scale_row(session, "`citeulike`, flat, `--prune 0.05`", ours.run, outcome)
    scored = session.ooc("eval", ours.model, session.data / "citeulike/test.txt.gz")
    _scale_row(session, "Predicting its test file", scored, f"precision at 1 {scored.summary['precision_at_1']:.3f}")


def sorted_store(session: Session) -> None:
    store = session.scratch / "store"
    with subprocess.Popen(session.generator("store-5gb", "--sorted"), stdout=subprocess.PIPE) as generator:
        ingest = session.ooc("ingest", "-", "-o", store, "--format", "libsvm", stdin=generator.stdout)
    if generator.returncode:
        raise RunError(f"the generator exited with {generator.returncode}")
    train_sorted(session, store, ingest.summary["store_bytes"])


def train_sorted(
    session: Session, store: Path, stored: int, losses: tuple[str, ...] = ("ovr-hinge", "logistic")
) -> None:
    for loss in losses:
        ours = session.train(store, "--model", loss, *FLAGS, "--tol", 1e-3, "--prune", 0.01)
        read = ours.summary["bytes_read"] + stored  # the checksums are verified first
        outcome = f"certified gap {distance(ours.summary['gap'])}, reading {read / stored:.1f} times the store"
        _scale_row(session, f"A generated store of {size(stored)}, sorted by label, {loss}", ours.run, outcome)


def _same_weights(first: Training, second: Training) -> bool:
    with load_model(first.model) as one, load_model(second.model) as other:
        pairs = zip(one.blocks(), other.blocks(), strict=True)
        return all(np.array_equal(value, vars(b)[name]) for a, b in pairs for name, value in vars(a).items())


def parallel(session: Session) -> None:
    train = partial(session.train, ingest_set(session, "sections")[0], *HINGE, "--prune", 0.01)
    one = train()
    others = {"Two threads": train(threads=2), "Two dask workers": train("--workers", 2, memory="1536MB", threads=2)}
    for name, two in others.items():
        cells = {"`sections` with": name, "Solve": seconds(two.curve.seconds), "One thread": seconds(one.curve.seconds)}
        cells |= {"Speed-up": times(one.curve.seconds / two.curve.seconds)}
        session.row("dual-parallel", cells | {"Same weights": "yes" if _same_weights(one, two) else "no"})


CASES = {
    f"dual-{name}": Case(partial(against_liblinear, name), minutes, "L2 one-vs-rest against LIBLINEAR's best solver")
    for name, minutes in (("news20", 0.5), ("sections", 3.0), ("cooking", 1.0))
} | {
    "dual-citeulike": Case(many_labels, 2, "46,441 labels and 900M parameters, flat, in 512MB"),
    "dual-sorted": Case(sorted_store, 12, "a generated 5 GB store, sorted by label, to 1e-3"),
    "dual-parallel": Case(parallel, 0.5, "two threads, and two dask workers, on sections", alone=True),
}
