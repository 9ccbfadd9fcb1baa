"""Vowpal Wabbit, the streaming peer, on news20. Its objective is another, so the models are compared by accuracy.

It is tuned on a held-out tenth, and gets its values ready scaled. ooc is not tuned.
"""

from itertools import product
from pathlib import Path

import numpy as np

from tools.bench import datasets, tasks
from tools.bench.environments import python_of
from tools.bench.measure import Run
from tools.bench.session import Session
from tools.bench.wording import seconds, size

HELD_OUT_EVERY = 10
VW_LOSSES, VW_RATES, VW_PASSES = ("logistic", "squared"), (0.1, 0.5, 2, 8), (1, 3, 10)
VW_BITS = 22  # room for every feature and label without a collision
OOC_FLAGS = "--model ovr-hinge --l2 1 --scale tfidf --bias --prune 0.03"


def as_vw(session: Session, source: Path) -> Path:
    """Ids stay numbers, which it takes as they are."""
    problem, path = datasets.news20([source], session.data), session.scratch / f"{source.name}.vw"
    rows, names = problem.rows, np.array(problem.features)
    with path.open("w") as file:
        for row, target in enumerate(problem.targets):
            entries = slice(rows.indptr[row], rows.indptr[row + 1])
            pairs = map("{}:{:.6g}".format, names[rows.indices[entries]].tolist(), rows.data[entries].tolist())
            print(problem.outputs[target], "|", *pairs, file=file)
    return path


def vw(session: Session, *flags: object) -> Run:
    return session.run(python_of("vw", session.settings.work), "-m", "vowpalwabbit", "--quiet", *flags)


def fit_vw(session: Session, train: Path, test: Path, setting: str) -> tuple[float, Run, Path]:
    model, predictions = session.scratch / "model.vw", session.scratch / "predictions"
    fixed = ["--oaa", 20, "-b", VW_BITS, "--holdout_off", "--predict_only_model", "--cache"]
    run = vw(session, "-d", train, "-f", model, *fixed, *setting.split())
    vw(session, "-d", test, "-i", model, "-t", "-p", predictions)
    truth = [line.partition(" ")[0] for line in test.read_text().splitlines()]
    return float(np.mean(np.array(predictions.read_text().split()) == np.array(truth))), run, model


def report(session: Session, name: str, setting: str, accuracy: float, runs: list[Run], model: Path) -> None:
    cells = {"Trainer": name, "Flags": f"`{setting}`", "Test accuracy": f"{accuracy:.4f}"}
    cells |= {"Text to model": seconds(sum(run.seconds for run in runs))}
    session.row("vw", cells | {"Peak": size(max(run.peak_bytes for run in runs)), "Model": size(model.stat().st_size)})


def against_vw(session: Session) -> None:
    task = session.prepare(tasks.NEWS20)
    examples, test = task.examples(session.data), session.data / str(task.test)
    np.random.default_rng(0).shuffle(examples)  # An online learner needs its labels mixed.
    held = len(examples) // HELD_OUT_EVERY
    parts = {"whole": examples, "fit": examples[held:], "valid": examples[:held]}
    whole, fit, valid = (task.write(session.data, rows, session.scratch / name) for name, rows in parts.items())

    grid = product(VW_LOSSES, VW_RATES, VW_PASSES)
    settings = [f"--loss_function {loss} -l {rate} --passes {passes}" for loss, rate, passes in grid]
    tuning = as_vw(session, fit), as_vw(session, valid)
    tried = 2 if session.settings.quick else None
    best = max(settings[:tried], key=lambda setting: fit_vw(session, *tuning, setting)[0])
    accuracy, run, model = fit_vw(session, as_vw(session, whole), as_vw(session, test), best)
    report(session, "Vowpal Wabbit `--oaa`", best, accuracy, [run], model)

    store = session.scratch / "store"
    ingest = [session.ooc("ingest", whole, "-o", store, "--overwrite") for _ in range(2)][-1]  # the first may compile
    ours = session.train(store, *OOC_FLAGS.split())
    accuracy = session.ooc("eval", ours.model, test).summary["accuracy"]
    report(session, "ooc", OOC_FLAGS, accuracy, [ingest, ours.run], ours.model)
