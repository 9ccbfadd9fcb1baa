"""Label trees beside Omikuji and napkinXC."""

from tools.bench.cases.case import Case
from tools.bench.classifiers import run_tree_peer
from tools.bench.session import Session
from tools.bench.wording import seconds, size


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
            session.ooc("ingest", path, "-o", store, "--overwrite", memory="1GB"),
            session.ooc("train", store, "-o", model, "--model", "label-tree", memory="1GB"),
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
    _scale_row(session, "ooc, in 1GB and 512MB", (scores["precision_at_1"], scores["precision_at_5"]), cells)


CASES = {
    "wikilshtc": Case(wikilshtc, 35, "325,056 labels, generated, in 1GB, against Omikuji; that needs 10 GB"),
}
