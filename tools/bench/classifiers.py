"""The sets on which a model is judged from the raw file, and running ooc and its peers on them."""

import gzip
import json
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tools.bench.environments import python_of
from tools.bench.measure import Run
from tools.bench.session import Session

PEERS = ("svc", "svc-tuned", "fasttext", "omikuji-1", "omikuji-3", "napkinxc")
TREE_PEERS = PEERS[3:]
_QUICK_ROWS = 600


@dataclass(frozen=True)
class LabelledSet:
    name: str
    train: str  # under the reference data
    column: str | None = None  # of the labels, in a TSV with a `text` column; None for `rows features labels` data
    several: bool = False  # labels in that column
    ignored: tuple[str, ...] = ()
    chars: bool = False  # the peers split it into characters, as it has no spaces

    @property
    def flags(self) -> list[str]:
        """For ooc-ingest."""
        if self.column is None:
            return []
        flags = ["--label", self.column, "--text", "text", "--ngrams", "2"] + ["--label-sep", ","] * self.several
        return flags + [word for column in self.ignored for word in ("--ignore", column)]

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


SETS = {
    one.name: one
    for one in (
        LabelledSet("banking77", "banking77/train.tsv.gz", "label"),
        LabelledSet("thucnews", "thucnews/train.tsv.gz", "label", chars=True),
        LabelledSet("sections", "debian/train.tsv.gz", "section", ignored=("package", "tags")),
        LabelledSet("cooking", "cooking/train.tsv.gz", "labels", several=True),
        LabelledSet("debtags", "debian/train.tagged.tsv.gz", "tags", several=True, ignored=("package", "section")),
        LabelledSet("delicious", "delicious/train.txt.gz"),
        LabelledSet("citeulike", "citeulike/train.txt.gz"),
        LabelledSet("wordnet", "wordnet/train.tsv.gz", "label"),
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


def run_peer(session: Session, peer: str, labelled: LabelledSet) -> dict[str, Any] | None:
    """`p1`, `p3`, `p5`, `seconds` from the file to the model, and `peak_mb`; None if the peer can't be run here.

    It uses the script that comes with the reference data. Without that, only the label trees can be run.
    """
    (train, test), script = labelled.files(session), session.data.parent / "yardstick" / "peers.py"
    if peer == "fasttext" and (labelled.column is None or not shutil.which("fasttext")):
        print("  skipped fasttext: it needs text, and its program")
        return None
    if script.exists():
        flags = [labelled.column or "label"] + ["--chars"] * labelled.chars
        return _json_run(session, "-B", script, peer, train, test, *flags).summary
    if peer not in TREE_PEERS or labelled.chars:
        print(f"  skipped {peer}: it needs {script}")
        return None
    trained = run_tree_peer(session, "train", peer, train, labelled.column)
    scores = run_tree_peer(session, "predict", peer, test, labelled.column).summary
    return scores | trained.summary | {"peer": peer, "peak_mb": trained.peak_bytes >> 20}
