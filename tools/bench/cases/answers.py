"""Probabilities beside scikit-learn's calibrated LinearSVC, answers at a target precision, and tables out."""

import csv
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from tools.bench.cases.case import Case
from tools.bench.classifiers import SETS
from tools.bench.race import peer_command
from tools.bench.session import Session
from tools.bench.text import read_lines
from tools.bench.wording import seconds

PRECISION = 0.95
LEAST_DEPTH = 4  # of an ancestor that is a useful answer; the root's is 1
CHANGED_SHARE = 0.02
# The peer's analyzer, the least rows of a feature, and its folds. It holds a dense model for each fold.
PEER_SETTINGS = {
    "banking77": ("word", 1, 5),
    "thucnews": ("char", 1, 5),
    "sst2": ("word", 1, 5),
    "wordnet": ("word", 2, 3),
}


def _scores(name: str, scores: dict[str, Any]) -> dict[str, str]:
    cells = {"Set": name, "Calibration error": f"{scores['calibration_error']:.3f}"}
    return cells | {"Log loss": f"{scores['log_loss']:.3f}"}


def _judged(session: Session, name: str, test: Path, *ingesting: object) -> tuple[Path, dict[str, str]]:
    """A model that is trained with no flags, and its row of the table."""
    store, model = session.scratch / "store", session.scratch / "model"
    session.ooc("ingest", *ingesting, "-o", store, "--overwrite")
    session.ooc("train", store, "-o", model)
    scores = session.ooc("eval", model, test, "--precision", PRECISION).summary
    answered = {f"Answered at {PRECISION}": f"{scores['coverage']:.1%}", "Right": f"{scores['precision']:.3f}"}
    return model, _scores(f"`{name}`", scores) | answered


def texts(name: str, session: Session) -> None:
    train, test = SETS[name].files(session)
    session.row("answers", _judged(session, name, test, train)[1])


def calibrated_svc(name: str, session: Session) -> None:
    command = peer_command(session, None, "calibrated_svc")
    scores = session.run(*command, *SETS[name].files(session), *PEER_SETTINGS[name]).summary
    session.row("answers", _scores(f"`{name}`, by the peer", scores))


def tags(session: Session) -> None:
    folder = session.data / "conll2000"
    train = folder / ("test.txt.gz" if session.settings.quick else "train.txt.gz")
    session.row(
        "answers", _judged(session, "conll", folder / "test.txt.gz", train, "--template", folder / "template")[1]
    )


def back_off(session: Session) -> None:
    """The answers are read back from a table, and judged by the taxonomy's own file."""
    train, test = SETS["wordnet"].files(session)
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
    cells = {"Set": "`wordnet`", "Answered": f"{len(answered) / len(rows):.1%}"}
    cells |= {
        f"At depth {LEAST_DEPTH} or more": f"{deep / len(rows):.1%}",
        "Right": f"{right / max(len(answered), 1):.3f}",
    }
    session.row("answers-back-off", cells | {"Time": seconds(run.seconds)})


def suspects(session: Session) -> None:
    """Some labels are changed at random, and as many suspects are taken."""
    header, *lines = read_lines(SETS["banking77"].files(session)[0])
    labels, cells = map(list, zip(*(line.split("\t") for line in lines), strict=True))
    random = np.random.default_rng(0)
    changed = random.choice(len(lines), round(CHANGED_SHARE * len(lines)), replace=False).tolist()
    known = set(labels)
    for row in changed:
        labels[row] = random.choice(sorted(known - {labels[row]}))
    table, store, found = (session.scratch / name for name in ("changed.tsv", "store", "suspects.tsv"))
    rows = (f"{row}\t{label}\t{text}\n" for row, (label, text) in enumerate(zip(labels, cells, strict=True)))
    table.write_text(f"id\t{header}\n{''.join(rows)}", encoding="utf-8")
    session.ooc("ingest", table, "-o", store, "--overwrite", "--key", "id")
    session.train(store, "--suspects", found)
    with found.open(encoding="utf-8", newline="") as file:
        first = {int(row["key"]) for row in islice(csv.DictReader(file, delimiter="\t"), len(changed))}
    share = len(first.intersection(changed)) / len(changed)
    session.row("suspects", {"Set": "`banking77`", "Labels changed": str(len(changed)), "Found": f"{share:.0%}"})


CASES = {}
for _name in PEER_SETTINGS:
    _ours = back_off if _name == "wordnet" else partial(texts, _name)
    CASES[f"answers-{_name}"] = Case(_ours, 0.5, "probabilities, and answers at a target precision")
    _minutes = 8 if _name == "wordnet" else 0.3
    CASES[f"answers-{_name}-peer"] = Case(partial(calibrated_svc, _name), _minutes, "by CalibratedClassifierCV")
CASES["answers-conll"] = Case(tags, 1, "a tagger's probabilities, and its tags at a target precision")
CASES["suspects"] = Case(suspects, 0.3, "finding labels that were changed at random")
