"""--auto from the raw file to a model, beside what a user would run in its place."""

from functools import partial
from typing import Any

import numpy as np

from tools.bench.cases.case import Case
from tools.bench.classifiers import SETS, LabelledSet, run_peer
from tools.bench.session import Session
from tools.bench.wording import seconds, size

# The most accurate peer on each set. On banking77 two are level.
PEERS_OF = {
    "banking77": ("svc-tuned", "svc"),
    "thucnews": ("svc-tuned",),
    "sections": ("svc",),
    "cooking": ("svc",),
    "debtags": ("omikuji-3",),
    "delicious": ("omikuji-3",),
    "citeulike": ("omikuji-3",),
    "wordnet": ("omikuji-3",),
}


def _accuracy(scores: dict[str, Any]) -> float:
    return scores.get("precision_at_1", scores["accuracy"])


def _ours(session: Session, labelled: LabelledSet, *ingesting: str) -> tuple[dict[str, str], float]:
    """The cells of a row, and the seconds of ingest and training. A run that had to compile is made again."""
    (train, test), store, model = labelled.files(session), session.scratch / "store", session.scratch / "model"
    ingest = ["ingest", "-o", store, "--overwrite", *labelled.flags, *ingesting]
    session.ooc(*ingest, labelled.head(session, train))  # type: ignore[arg-type]
    runs = [session.ooc(*ingest, train), session.train(store, "--auto").run]  # type: ignore[arg-type]
    model.unlink(missing_ok=True)
    model.symlink_to(runs[1].summary["model"])
    scores, taken = session.ooc("eval", model, test).summary, sum(run.summary["seconds"] for run in runs)
    cells = {"Set": " ".join([labelled.name, *(f"`{word}`" for word in [" ".join(ingesting)] if word)])}
    cells |= {"Labels": f"{runs[0].summary['labels']:,}", "ooc chose": runs[1].summary["kind"]}
    cells |= {"Score": f"{_accuracy(scores):.4f}", "Time": seconds(taken)}
    if "micro_f1" in scores:
        fixed = session.ooc("eval", model, test, "--threshold", 0.5 * (runs[1].summary["kind"] != "ovr-hinge")).summary
        cut = {"Fitted threshold": f"{scores['micro_f1']:.3f}", "Fixed threshold": f"{fixed['micro_f1']:.3f}"}
        session.row("auto-thresholds", {"Set": labelled.name} | cut)
    return cells | {"Peak": size(max(run.peak_bytes for run in runs))}, taken


def against_peers(name: str, session: Session) -> None:
    labelled = SETS[name]
    found = [result for peer in PEERS_OF[name] if (result := run_peer(session, peer, labelled))]
    for ingesting in ((), ("--chars", "3-5"))[: 1 + (name == "banking77")]:
        cells, taken = _ours(session, labelled, *ingesting)
        if not found:
            session.row("auto", cells)
        for peer in found:
            theirs = {"Peer": f"`{peer['peer']}`", "Its score": f"{peer['p1']:.4f}"}
            theirs |= {"Its time": seconds(peer["seconds"]), "Its peak": size(peer["peak_mb"] << 20)}
            session.row("auto", cells | theirs | {"Ratio": f"{peer['seconds'] / taken:.1f}x"})


def tables(session: Session) -> None:
    """a9a, and a generated table as it is and with its columns a millionfold apart in size."""
    store, random = session.scratch / "store", np.random.default_rng(0)
    files = {"a9a": (session.data / "small/a9a.gz", session.data / "small/a9a.t.gz")}
    standard = random.normal(size=(20_000, 12))
    labels = (standard @ random.normal(size=(12, 4)) + random.gumbel(size=(20_000, 4))).argmax(axis=1)
    unscaled = (standard + random.uniform(-5, 5, 12)) * np.geomspace(1e-3, 1e3, 12)
    for name, values in (("generated, standardised", standard), ("the same, unscaled", unscaled)):
        paths = tuple(session.scratch / f"{len(files)}-{part}.csv" for part in ("train", "test"))
        for path, rows in zip(paths, np.split(np.column_stack([labels, values]), 2), strict=True):
            np.savetxt(path, rows, "%.7g", ",", header=",".join(["label", *"abcdefghijkl"]), comments="")
        files[name] = paths[0], paths[1]
    for name, (train, test) in files.items():
        session.ooc("ingest", train, "-o", store, "--overwrite")
        ours = session.train(store, "--auto")
        cells = {"Table": name, "Chosen": f"`{' '.join(ours.summary['chosen'])}`"}
        accuracy = session.ooc("eval", ours.model, test).summary["accuracy"]
        session.row("auto-tables", cells | {"Accuracy": f"{accuracy:.4f}", "Time": seconds(ours.summary["seconds"])})


def time_limits(session: Session) -> None:
    for name, limit in (("sections", 4), ("citeulike", 5)):
        labelled, store = SETS[name], session.scratch / "store"
        train, test = labelled.files(session)
        session.ooc("ingest", train, "-o", store, "--overwrite", *labelled.flags)
        ours = session.train(store, "--auto", "--max-time", limit)
        score = _accuracy(session.ooc("eval", ours.model, test).summary)
        cells = {"Set": name, "`--max-time`": str(limit), "Took": seconds(ours.summary["seconds"])}
        session.row("auto-limits", cells | {"Score": f"{score:.4f}"})


CASES = {f"auto-{name}": Case(partial(against_peers, name), 1, "--auto against the best peer") for name in PEERS_OF}
CASES["auto-tables"] = Case(tables, 0.5, "--auto on a9a, and on unscaled numbers")
CASES["auto-limits"] = Case(time_limits, 0.5, "--auto under --max-time")
