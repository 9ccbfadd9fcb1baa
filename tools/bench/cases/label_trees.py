"""Label trees beside Omikuji and napkinXC."""

import gzip
import json
import sys
from collections import Counter
from functools import partial
from pathlib import Path

from tools.bench.cases.case import Case
from tools.bench.classifiers import SETS, LabelledSet, run_tree_peer
from tools.bench.measure import Run
from tools.bench.session import Session
from tools.bench.wording import seconds, size, times

_TREE = ("--model", "label-tree", "--l2", "1")
_REPEATS = 3  # of ooc's short runs, and of each side's predictions; the quickest counts
# As the peers' predictions are timed: from opening the model, with the code loaded.
_PREDICT = """
import json, sys, time, ooc
for data in sys.argv[2:]:
    began = time.perf_counter()
    with ooc.load(sys.argv[1], memory="512MB") as model:
        best = list(model.stream(data, top=5))
print(json.dumps({"seconds": time.perf_counter() - began}))
"""


def _ingest(session: Session, labelled: LabelledSet, path: Path, *flags: object) -> Run:
    mode = [] if "--append" in flags else ["--overwrite"]
    return session.ooc("ingest", path, "-o", session.scratch / "store", *mode, *labelled.flags, *flags)


def _train(session: Session, *flags: object, threads: int = 1) -> Run:
    store, model = session.scratch / "store", session.scratch / "model"
    return session.ooc("train", store, "-o", model, *_TREE, *flags, threads=threads)


def _quickest(runs: list[Run]) -> float:
    return min(run.summary["seconds"] for run in runs)


def _precisions(session: Session, test: Path) -> dict[str, float]:
    return session.ooc("eval", session.scratch / "model", test, "--top", 5).summary


def against_peers(labelled: LabelledSet, session: Session) -> None:
    (train, test), model, name = labelled.files(session), session.scratch / "model", f"`{labelled.name}`"
    ingests = [_ingest(session, labelled, train) for _ in range(_REPEATS)]
    peers = {peer: run_tree_peer(session, "train", peer, train, labelled.column) for peer in ("omikuji-1", "napkinxc")}
    peers["omikuji-3"] = run_tree_peer(session, "train", "omikuji-3", train, labelled.column)
    predictions = {
        peer: [run_tree_peer(session, "predict", peer, test, labelled.column) for _ in range(1 + (peer != "omikuji-3"))]
        for peer in peers
    }

    def add_row(method: str, scores: tuple[float, float], time: str, peak: int, model_bytes: int) -> None:
        cells = {"Set": name, "Method": method, "P@1": f"{scores[0]:.3f}", "P@5": f"{scores[1]:.3f}"}
        session.row("label-trees", cells | {"File to model": time, "Peak": size(peak), "Model": size(model_bytes)})

    for trees, words, rivals in ((3, "three trees", ["omikuji-3"]), (1, "one tree", ["omikuji-1", "napkinxc"])):
        runs = [_train(session, "--trees", trees) for _ in range(_REPEATS if trees == 1 else 2)]
        ours, scores = _quickest(ingests) + _quickest(runs), _precisions(session, test)
        found = (
            scores["accuracy" if labelled.column and not labelled.several else "precision_at_1"],
            scores["precision_at_5"],
        )
        add_row(
            f"ooc, {words}",
            found,
            seconds(ours),
            max(ingests[-1].peak_bytes, runs[-1].peak_bytes),
            model.stat().st_size,
        )
        for peer in rivals:
            theirs, scores = peers[peer].summary, predictions[peer][0].summary
            method = "napkinXC" if peer == "napkinxc" else f"Omikuji, {words}"
            time = f"{seconds(theirs['seconds'])} ({times(theirs['seconds'] / ours)})"
            add_row(method, (scores["p1"], scores["p5"]), time, peers[peer].peak_bytes, theirs["model_bytes"])

    output = session.scratch / "predictions"
    command = min(session.ooc("predict", model, test, "--top", 5, output=output).seconds for _ in range(_REPEATS))
    script = [sys.executable, "-c", _PREDICT, model, labelled.head(session, test), test]
    ours = _quickest([session.run(*script) for _ in range(_REPEATS)])
    cells = {"Set": name, "ooc": seconds(ours)}
    for peer, heading in (("omikuji-1", "Omikuji"), ("napkinxc", "napkinXC")):
        cells[heading] = f"{seconds(_quickest(predictions[peer]))} ({times(_quickest(predictions[peer]) / ours)})"
    quicker = min(run.seconds for peer in ("omikuji-1", "napkinxc") for run in predictions[peer])
    cells |= {
        "`ooc-predict`": seconds(command),
        "The quicker peer's process": f"{seconds(quicker)} ({times(quicker / command)})",
    }
    session.row("label-tree-prediction", cells)


def _true_labels(path: Path, column: str | None) -> list[set[str]]:
    with gzip.open(path, "rt", encoding="utf-8", newline="\n") as file:
        header, *lines = file
    at = 0 if column is None else header.rstrip("\n").split("\t").index(column)
    return [set(line.split(" " if column is None else "\t")[at].split(",")) for line in lines]


def hierarchies(session: Session) -> None:
    """Against always giving the most frequent labels."""
    for labelled, flags in (
        (SETS["debtags"], []),
        (LabelledSet("eisen-go", "eisen-go/train.txt.gz"), ["--all-parents"]),
    ):
        train, test = labelled.files(session)
        _ingest(
            session, labelled, train, "--taxonomy", (session.data / labelled.train).with_name("hierarchy.txt"), *flags
        )
        _train(session)
        scores, truth = _precisions(session, test), _true_labels(test, labelled.column)
        counts = Counter(label for labels in _true_labels(train, labelled.column) for label in labels)
        frequent = sorted(counts, key=lambda label: (-counts[label], label))
        hits = [sum(len(labels.intersection(frequent[:k])) for labels in truth) for k in range(21)]
        f1 = max(2 * found / (k * len(truth) + sum(map(len, truth))) for k, found in enumerate(hits))
        cells = {f"P@{k}": f"{scores[f'precision_at_{k}']:.3f} ({hits[k] / k / len(truth):.3f})" for k in (1, 5)}
        cells |= {
            "Micro-F1": f"{scores['micro_f1']:.3f} ({f1:.3f})",
            "Hierarchical F1": f"{scores['hierarchical_f1']:.3f}",
        }
        session.row("label-tree-hierarchies", {"Set": f"`{labelled.name}`"} | cells)


def _compare(session: Session, what: str, slow: float, fast: float) -> None:
    session.row(
        "label-tree-speedups",
        {"`citeulike`": what, "Without": seconds(slow), "With": seconds(fast), "Ratio": times(slow / fast)},
    )


def two_threads(session: Session) -> None:
    labelled, trace = SETS["citeulike"], session.scratch / "trace"
    _ingest(session, labelled, labelled.files(session)[0])
    for trees in (1, 3):
        whole: dict[int, list[float]] = {1: [], 2: []}
        growing: dict[int, list[float]] = {1: [], 2: []}
        for threads in (1, 2) * _REPEATS:
            whole[threads].append(
                _train(session, "--trees", trees, "--trace", trace, threads=threads).summary["seconds"]
            )
            growing[threads].append(json.loads(trace.read_text().splitlines()[-1])["seconds"])
        for part, found in (("`ooc-train`", whole), ("the solve alone", growing)):
            _compare(session, f"A second thread, `--trees {trees}`: {part}", min(found[1]), min(found[2]))


def warm_start(session: Session) -> None:
    """After the last twentieth of the rows is appended."""
    labelled, earlier = SETS["citeulike"], session.scratch / "earlier"
    train, test = labelled.files(session)
    with gzip.open(train, "rt") as file:
        lines = file.readlines()[1:]
    old, new = session.scratch / "old.svm", session.scratch / "new.svm"
    old.write_text("".join(lines[: len(lines) * 19 // 20]))
    new.write_text("".join(lines[len(lines) * 19 // 20 :]))
    _ingest(session, labelled, old)
    _train(session)
    (session.scratch / "model").rename(earlier)
    _ingest(session, labelled, new, "--append")
    found = []
    for flags in ([], ["--warm-start", earlier]):
        found += [
            _quickest([_train(session, *flags) for _ in range(_REPEATS)]),
            _precisions(session, test)["precision_at_1"],
        ]
    _compare(
        session, f"A warm start after 5% more rows; P@1 {found[3]:.3f}, and {found[1]:.3f} without", found[0], found[2]
    )


def _timed(wall: float, cpu: float) -> str:
    return f"{seconds(wall)} ({seconds(cpu)})"


def _scale_row(session: Session, name: str, scores: tuple[float, float], cells: dict[str, str]) -> None:
    session.row("label-tree-scale", {"": name, "P@1": f"{scores[0]:.3f}", "P@5": f"{scores[1]:.3f}"} | cells)


def wikilshtc(session: Session) -> None:
    """Both read the same generated file."""
    train, test, few = (session.scratch / f"{name}.txt" for name in ("train", "test", "few"))
    for path, flags in ((train, []), (test, ["--seed", 1, "--rows", 10_000]), (few, ["--rows", 1000])):
        session.run(*session.generator("wikilshtc", "-o", path, *flags))
    trained = run_tree_peer(session, "train", "omikuji-1", train)
    predicted = run_tree_peer(session, "predict", "omikuji-1", test)
    cells = {
        "File to model (CPU)": _timed(trained.summary["seconds"], trained.summary["cpu_seconds"]),
        "Peak": size(trained.peak_bytes),
        "Model": size(trained.summary["model_bytes"]),
        "10,000 predictions (CPU)": _timed(predicted.seconds, predicted.cpu_seconds),
        "Peak in prediction": size(predicted.peak_bytes),
    }
    _scale_row(session, "Omikuji, one tree", (predicted.summary["p1"], predicted.summary["p5"]), cells)
    store, model = session.scratch / "store", session.scratch / "model"
    for path in (few, train):  # The first compiles the kernels.
        runs = [
            session.ooc("ingest", path, "-o", store, "--overwrite", memory="512MB"),
            session.ooc("train", store, "-o", model, *_TREE, memory="512MB"),
        ]
        predicted = session.ooc("predict", model, test, "--top", 5, output=session.scratch / "predictions")
    scores = session.ooc("eval", model, test).summary
    cells = {
        "File to model (CPU)": _timed(
            sum(run.summary["seconds"] for run in runs), sum(run.cpu_seconds for run in runs)
        ),
        "Peak": size(max(run.peak_bytes for run in runs)),
        "Model": size(model.stat().st_size),
        "10,000 predictions (CPU)": _timed(predicted.seconds, predicted.cpu_seconds),
        "Peak in prediction": size(predicted.peak_bytes),
    }
    _scale_row(session, "ooc, in 512MB", (scores["precision_at_1"], scores["precision_at_5"]), cells)


CASES = {
    **{
        f"tree-{name}": Case(partial(against_peers, SETS[name]), minutes, "label trees against Omikuji and napkinXC")
        for name, minutes in (("wordnet", 1.7), ("debtags", 2.7), ("delicious", 0.9), ("citeulike", 1.8))
    },
    "tree-hierarchies": Case(hierarchies, 0.2, "debtags and eisen-go, with their hierarchies"),
    "tree-threads": Case(two_threads, 0.7, "a label tree on two threads against one", alone=True),
    "tree-warm-start": Case(warm_start, 0.4, "a label tree, warm against cold after 5% more rows"),
    "wikilshtc": Case(wikilshtc, 35, "325,056 labels, generated, in 512MB, against Omikuji; that needs 10 GB"),
}
