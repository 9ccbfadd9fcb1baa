"""Predicting: one row at a time from Python."""

import sys

from tools.bench.cases.case import Case
from tools.bench.session import Session

SIDES = {
    "dict": "`Model.predict`, in a dict",
    "frame": "`Model.predict`, in a pandas frame",
    "peer": "`TfidfVectorizer` and `LinearSVC`",
}


def one_row(session: Session) -> None:
    """Both sides have tf-idf of words and pairs, and a squared hinge at C = 1."""
    train, test = (session.data / f"banking77/{part}.tsv.gz" for part in ("train", "test"))
    store, model = session.scratch / "store", session.scratch / "model"
    session.ooc("ingest", train, "-o", store, "--overwrite", "--label", "label", "--text", "text", "--ngrams", 2)
    session.ooc("train", store, "-o", model, "--model", "ovr-hinge", "--l2", 1, "--scale", "tfidf", "--bias")
    timed = session.run(sys.executable, "-m", "tools.bench.one_row", model, train, test).summary
    for side, name in SIDES.items():
        cells = {"One text through": name, "Median time": f"{1e6 * timed[side]['seconds']:,.0f} µs"}
        session.row("prediction", cells | {"Accuracy": f"{timed[side]['accuracy']:.3f}"})


CASES = {
    "one-row": Case(one_row, 0.5, "one text at a time from Python, beside scikit-learn's pipeline"),
}
