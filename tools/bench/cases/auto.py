"""From the raw file to a model with no flags, beside what a user would run in its place."""

from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tools.bench.cases.case import Case
from tools.bench.cases.tables import click_log
from tools.bench.classifiers import SETS, run_boosted_trees, run_peer
from tools.bench.race import peer_command
from tools.bench.session import Session
from tools.bench.text import paragraphs
from tools.bench.wording import seconds, size, times

CLICKS = 2_000_000
QUICK_SENTENCES = 200
TAGGED = {"wnut17": "wnut17/{}.conll.gz", "conll": "conll2000/{}.txt.gz"}
GROUPS = {
    "small": (("sst2", "thucnews", "trec50", "banking77", "iflytek"), 1),
    "flat": (("goemotions", "sections", "cooking"), 2.5),
    "trees": (("cwe", "debtags", "wordnet", "librarian", "delicious", "citeulike"), 6),
}


class Outcome(NamedTuple):
    trained: dict[str, Any]  # what ooc-train printed
    tested: dict[str, Any]  # and ooc-eval
    seconds: float
    model_bytes: int

    @property
    def accuracy(self) -> float:
        return self.tested.get("precision_at_1", self.tested["accuracy"])

    @property
    def honesty(self) -> dict[str, str]:
        metric = self.trained["metric"]
        return {"Metric": f"`{metric}`", "Printed, tested": f"{self.trained['score']:.3f}, {self.tested[metric]:.3f}"}


def _ours(session: Session, train: Path, test: Path, ingesting: list[str], *training: object) -> Outcome:
    store = session.scratch / "store"
    ingested = session.ooc("ingest", train, "-o", store, "--overwrite", *ingesting)
    trained = session.train(store, *training)
    tested = session.ooc("eval", trained.model, test).summary
    taken = ingested.summary["seconds"] + trained.summary["seconds"]
    return Outcome(trained.summary, tested, taken, trained.model.stat().st_size)


def _beside(ours: Outcome, score: float, peer: dict[str, Any]) -> dict[str, str]:
    cells = {"ooc": f"{score:.3f}", "Time": seconds(ours.seconds), "Its score": f"{peer['score']:.3f}"}
    return cells | {"Its time": seconds(peer["seconds"]), "Speed": times(peer["seconds"] / ours.seconds)} | ours.honesty


def against_peers(names: tuple[str, ...], session: Session) -> None:
    for labelled in map(SETS.__getitem__, names):
        ours = _ours(session, *labelled.files(session), labelled.least_flags)
        cells = {"Set": f"`{labelled.name}`", "ooc chose": ours.trained["kind"], "Peer": ", ".join(labelled.peer)}
        session.row("auto", cells | _beside(ours, ours.accuracy, run_peer(session, labelled)))


def _write_clicks(session: Session) -> tuple[Path, Path]:
    """Clicks that depend on single columns, on one pair of them, and on a price that is neither low nor high."""
    frame, random = click_log(CLICKS // (100 if session.settings.quick else 1)), np.random.default_rng(1)

    def effect(*columns: str) -> np.ndarray:
        groups = frame.groupby(list(columns)).ngroup().to_numpy()
        return random.normal(0, 0.6, groups.max() + 1)[groups]

    logits = effect("c0") + effect("c4") + effect("c9") + effect("c2", "c3") - np.abs(np.log(frame.price) - 3) - 3
    frame["label"] = (logits + random.logistic(size=len(frame)) > 0).astype(int)
    train, test, cut = session.scratch / "train.csv", session.scratch / "test.csv", len(frame) * 9 // 10
    frame[:cut].to_csv(train, index=False)
    frame[cut:].to_csv(test, index=False)
    return train, test


def tables(session: Session) -> None:
    """The peer holds every cell as an object, so it is not run on the clicks."""
    for name in ("adult", "access"):
        train, test = session.data / name / "train.csv.gz", session.data / name / "test.csv.gz"
        ours, peer = _ours(session, train, test, []), run_boosted_trees(session, train, test)
        session.row("auto-tables", {"Table": f"`{name}`"} | _beside(ours, ours.tested["auc"], peer))
    ours = _ours(session, *_write_clicks(session), [])
    cells = {"Table": "generated clicks", "ooc": f"{ours.tested['auc']:.3f}", "Time": seconds(ours.seconds)}
    session.row("auto-tables", cells | ours.honesty)


def _words_and_tags(session: Session, name: str) -> Path:
    """A copy of a CoNLL file without the columns between."""
    sentences = list(paragraphs(session.data / name))[: QUICK_SENTENCES if session.settings.quick else None]
    copy = session.scratch / Path(name).stem
    with copy.open("w", encoding="utf-8") as file:
        for sentence in sentences:
            file.writelines(f"{cells[0]} {cells[-1]}\n" for cells in map(str.split, sentence))
            file.write("\n")
    return copy


def taggers(session: Session) -> None:
    for name, pattern in TAGGED.items():
        train, test = (_words_and_tags(session, pattern.format(part)) for part in ("train", "test"))
        ours = _ours(session, train, test, [])
        command = peer_command(session, "peers", "crfsuite_words")
        peer = session.run(*command, train, test, session.scratch / "crfsuite").summary
        session.row("auto-chains", {"Set": f"`{name}`"} | _beside(ours, ours.tested["chunk_f1"], peer))


def limits(session: Session) -> None:
    labelled = SETS["sections"]
    for flags in ((), ("--max-size", "10MB"), ("--max-size", "1MB"), ("--max-time", "2")):
        ours = _ours(session, *labelled.files(session), labelled.least_flags, *flags)
        cells = {"Limit": f"`{' '.join(flags)}`" if flags else "None", "Accuracy": f"{ours.accuracy:.3f}"}
        cells |= {"Training": seconds(ours.trained["seconds"]), "Model": size(ours.model_bytes)}
        session.row("auto-limits", cells)


CASES = {
    f"auto-{group}": Case(partial(against_peers, names), minutes, f"with no flags, against the best peer: {group} sets")
    for group, (names, minutes) in GROUPS.items()
}
CASES["auto-tables"] = Case(tables, 1, "with no flags on tables, against boosted trees")
CASES["auto-chains"] = Case(taggers, 2, "with no template on words alone, against CRFsuite")
CASES["auto-limits"] = Case(limits, 0.6, "sections under --max-size and --max-time")
