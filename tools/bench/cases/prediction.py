"""Predicting: one row at a time from Python."""

import sys

from tools.bench.cases.case import Case
from tools.bench.session import Session
from tools.bench.wording import times


def one_row(session: Session) -> None:
    """Both sides have tf-idf of words and pairs, and a squared hinge at C = 1."""
    train, test = (session.data / f"banking77/{part}.tsv.gz" for part in ("train", "test"))
    store, model = session.scratch / "store", session.scratch / "model"
    session.ooc("ingest", train, "-o", store, "--overwrite", "--label", "label", "--text", "text", "--ngrams", 2)
    session.ooc("train", store, "-o", model, "--model", "ovr-hinge", "--l2", 1, "--scale", "tfidf", "--bias")
    timed = session.run(sys.executable, "-m", "tools.bench.one_row", model, train, test).summary
    cells = {"Job": "One `banking77` text through `Model.predict`, median CPU time"}
    cells["Against"] = "`TfidfVectorizer` and `LinearSVC`"
    for head, side in (("Theirs", timed["peer"]), ("ooc", timed["ooc"])):
        cells[head] = f"{1e6 * side['seconds']:,.0f} µs, accuracy {side['accuracy']:.3f}"
    session.row("prediction", cells | {"Ratio": times(timed["peer"]["seconds"] / timed["ooc"]["seconds"])})


CASES = {
    "one-row": Case(one_row, 0.5, "one text at a time from Python, beside scikit-learn's pipeline"),
}
