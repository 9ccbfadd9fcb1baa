"""Predicting: one row at a time from Python, and a file beside the released version."""

import sys
from functools import partial
from pathlib import Path
from statistics import median

from tools.bench import tasks
from tools.bench.cases.case import Case
from tools.bench.measure import Run, RunError
from tools.bench.release import RELEASE, released, side_by_side
from tools.bench.session import Session
from tools.bench.wording import seconds, times

REPEATS = 3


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


def tag(model: Path, file: Path, session: Session) -> Run:
    return session.ooc("predict", model, file, output=session.scratch / "tags")


def tagging(session: Session) -> None:
    """Both versions tag with one roughly trained model, which the older one wrote."""
    old = released(session)
    task = old.prepare(tasks.CONLL)
    model = old.train(old.ingest(task)[0], *task.train_flags(), "--tol", 1e-2).model
    copies = 1 if session.settings.quick else 10
    file = task.write(session.data, tasks.CONLL_TEST.examples(session.data) * copies, session.scratch / "copies")
    side_by_side(partial(tag, model, session.sample(task)), old, session)  # fills the compilation caches
    runs = [side_by_side(partial(tag, model, file), old, session) for _ in range(REPEATS)]
    if (old.scratch / "tags").read_bytes() != (session.scratch / "tags").read_bytes():
        raise RunError(f"ooc and {RELEASE} give different tags")
    theirs, ours = (median(run.cpu_seconds for run in side) for side in zip(*runs, strict=True))
    cells = {"Job": "Tagging `conll`'s test file ten times over, CPU time", "Against": f"ooc {RELEASE}"}
    session.row("prediction", cells | {"Theirs": seconds(theirs), "ooc": seconds(ours), "Ratio": times(theirs / ours)})


CASES = {
    "one-row": Case(one_row, 0.5, "one text at a time from Python, beside scikit-learn's pipeline"),
    "tagging-release": Case(tagging, 2, "tagging conll beside the released version", alone=True),
}
