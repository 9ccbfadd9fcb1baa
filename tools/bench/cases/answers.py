"""Probabilities beside scikit-learn's calibrated LinearSVC, answers at a target precision, and tables out."""

import csv
import sys
from functools import partial
from pathlib import Path

from tools.bench.cases.case import Case
from tools.bench.classifiers import LabelledSet
from tools.bench.session import Session
from tools.bench.text import read_lines
from tools.bench.wording import seconds

PRECISION = 0.95
LEAST_DEPTH = 4  # of an ancestor that is a useful answer; the root's is 1
WITH_PEER = ("banking77", "thucnews", "sst2")  # on wordnet it would hold five dense models of 1,940 labels


def _judged(session: Session, name: str, test: Path, *ingesting: object) -> tuple[Path, dict[str, str]]:
    """A model that is trained with no flags, and its row of the table."""
    store, model = session.scratch / "store", session.scratch / "model"
    session.ooc("ingest", *ingesting, "-o", store, "--overwrite")
    session.ooc("train", store, "-o", model)
    scores = session.ooc("eval", model, test, "--precision", PRECISION).summary
    return model, {
        "Set": name,
        "Calibration error": f"{scores['calibration_error']:.3f}",
        "Log loss": f"{scores['log_loss']:.3f}",
        f"Answered at {PRECISION}": f"{scores['coverage']:.1%}",
        "Right": f"{scores['precision']:.3f}",
    }


def texts(name: str, session: Session) -> None:
    train, test = LabelledSet(name, f"{name}/train.tsv.gz", "label").files(session)
    _, cells = _judged(session, name, test, train)
    peer = session.run(
        sys.executable, "-m", "tools.bench.peers.calibrated_svc", train, test, name == "thucnews"
    ).summary
    theirs = {"Peer's error": f"{peer['calibration_error']:.3f}", "Peer's log loss": f"{peer['log_loss']:.3f}"}
    session.row("answers", cells | theirs)


def tags(session: Session) -> None:
    folder = session.data / "conll2000"
    train = folder / ("test.txt.gz" if session.settings.quick else "train.txt.gz")
    session.row(
        "answers", _judged(session, "conll", folder / "test.txt.gz", train, "--template", folder / "template")[1]
    )


def back_off(session: Session) -> None:
    """The answers are read back from a table, and judged by the taxonomy's own file."""
    train, test = LabelledSet("wordnet", "wordnet/train.tsv.gz", "label").files(session)
    taxonomy, table = session.data / "wordnet/taxonomy.txt", session.scratch / "answers.tsv"
    model, cells = _judged(session, "wordnet", test, train, "--taxonomy", taxonomy)
    session.row("answers", cells)
    flags = "--precision", PRECISION, "--back-off", "--keep", "label", "-o", table
    run = session.ooc("predict", model, test, *flags)
    parent = {child: above for above, child in map(str.split, filter(str.strip, read_lines(taxonomy)))}

    def path(node: str) -> list[str]:
        return [node, *path(parent[node])] if node in parent else [node]

    with table.open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    answered = [row for row in rows if row["label"]]
    right = sum(row["label"] in path(row["input_label"]) for row in answered)
    deep = sum(len(path(row["label"])) >= LEAST_DEPTH for row in answered)
    cells = {"Set": "wordnet", "Answered": f"{len(answered) / len(rows):.1%}"}
    cells |= {
        f"At depth {LEAST_DEPTH} or more": f"{deep / len(rows):.1%}",
        "Right": f"{right / max(len(answered), 1):.3f}",
    }
    session.row("answers-back-off", cells | {"Time": seconds(run.seconds)})


CASES = {
    f"answers-{name}": Case(partial(texts, name), 0.5, "probabilities beside CalibratedClassifierCV")
    for name in WITH_PEER
}
CASES["answers-conll"] = Case(tags, 1, "a tagger's probabilities, and its tags at a target precision")
CASES["answers-wordnet"] = Case(back_off, 1, "a label tree's probabilities, and backing off up its taxonomy")
