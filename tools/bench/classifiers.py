"""The sets on which a model is judged from the raw file, and running ooc and its peers on them."""

import gzip
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tools.bench.environments import python_of
from tools.bench.measure import Run
from tools.bench.session import Session

_FOREST = ("omikuji", "words")
_QUICK_ROWS = 600


@dataclass(frozen=True)
class LabelledSet:
    name: str
    train: str  # under the reference data
    column: str | None = None  # of the labels, in a TSV with a `text` column; None for `rows features labels` data
    several: bool = False  # labels in that column
    ignored: tuple[str, ...] = ()
    peer: tuple[str, str] = ("svc", "both")  # the most accurate learner and features of tools/bench/peers/tfidf.py

    @property
    def least_flags(self) -> list[str]:
        """For ooc-ingest: only those that name the label and the columns to leave out."""
        ignored = [word for column in self.ignored for word in ("--ignore", column)]
        return [] if self.column is None else ["--label", self.column, *ignored]

    @property
    def flags(self) -> list[str]:
        """For ooc-ingest: words and their pairs, as the solvers' peers take them."""
        if self.column is None:
            return []
        return [*self.least_flags, "--text", "text", "--ngrams", "2"] + ["--label-sep", ","] * self.several

    def files(self, session: Session) -> tuple[Path, Path]:
        """The training and the test file."""
        paths = session.data / self.train, session.data / self.train.replace("/train.", "/test.")
        return (self.head(session, paths[0]), self.head(session, paths[1])) if session.settings.quick else paths

    def head(self, session: Session, path: Path) -> Path:
        """A copy with only a few hundred rows."""
        with gzip.open(path, "rt", encoding="utf-8", newline="\n") as file:
            header, *lines = file
        lines = lines[:: max(len(lines) // _QUICK_ROWS, 1)]
        if self.column is None:
            header = f"{len(lines)} {header.partition(' ')[2]}"
        copy = session.scratch / f"few-{self.name}-{path.name}"
        copy.write_bytes(gzip.compress("".join([header, *lines]).encode(), 1))
        return copy


_DEBIAN = "debian/train.tsv.gz", "debian/train.tagged.tsv.gz"
SETS = {
    one.name: one
    for one in (
        LabelledSet("sst2", "sst2/train.tsv.gz", "label"),
        LabelledSet("thucnews", "thucnews/train.tsv.gz", "label", peer=("svc", "letters")),
        LabelledSet("goemotions", "goemotions/train.tsv.gz", "label", several=True),
        LabelledSet("trec50", "trec50/train.tsv.gz", "label"),
        LabelledSet("sections", _DEBIAN[0], "section", ignored=("package", "tags"), peer=("svc", "words")),
        LabelledSet("banking77", "banking77/train.tsv.gz", "label"),
        LabelledSet("iflytek", "iflytek/train.tsv.gz", "label", peer=("svc", "letters")),
        LabelledSet("cwe", "cwe/train.tsv.gz", "label", several=True, peer=_FOREST),
        LabelledSet("debtags", _DEBIAN[1], "tags", several=True, ignored=("package", "section"), peer=_FOREST),
        LabelledSet("cooking", "cooking/train.tsv.gz", "labels", several=True),
        LabelledSet("wordnet", "wordnet/train.tsv.gz", "label", peer=("omikuji", "both")),
        LabelledSet("librarian", "librarian/train.tsv.gz", "label", several=True, peer=("omikuji", "both")),
        LabelledSet("delicious", "delicious/train.txt.gz", peer=_FOREST),
        LabelledSet("citeulike", "citeulike/train.txt.gz", peer=_FOREST),
    )
}


def _json_run(session: Session, *command: object) -> Run:
    """A peer's run, whose summary is the last line that it prints: its library may log before that."""
    output = session.scratch / "peer-output"
    run = session.run(python_of("classifiers", session.settings.work), *command, output=output)
    run.summary = session.record["runs"][-1]["summary"] = json.loads(output.read_text().splitlines()[-1])
    return run


def run_tree_peer(session: Session, step: str, peer: str, path: Path, column: str | None = None) -> Run:
    """A step of tools/bench/peers/label_trees.py: "train", and then "predict"."""
    module = "tools.bench.peers.label_trees"
    return _json_run(session, "-m", module, step, peer, session.scratch / peer, path, column or "label")


def run_peer(session: Session, labelled: LabelledSet) -> dict[str, Any]:
    """The `score` of the set's peer, and its `seconds` from the file to the model."""
    module, files = "tools.bench.peers.tfidf", labelled.files(session)
    return _json_run(session, "-m", module, *labelled.peer, *files, labelled.column or "label").summary


def run_boosted_trees(session: Session, train: Path, test: Path) -> dict[str, Any]:
    """The AUC as `score`, and the `seconds` from the file to the model."""
    return _json_run(session, "-m", "tools.bench.peers.boosted_trees", train, test).summary
