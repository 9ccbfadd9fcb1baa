"""Models too large for the budget."""

from dataclasses import replace
from functools import partial

from tools.bench import tasks
from tools.bench.cases.case import Case
from tools.bench.measure import Run
from tools.bench.session import Session, side_by_side
from tools.bench.wording import distance, seconds, size, times

AMPLE = "4GB"


def train(side: Session, flags: list[object], memory: str = "512MB", model: str = "model") -> Run:
    return side.ooc("train", side.scratch / "store", "-o", side.scratch / model, *flags, memory=memory)


def large_model(penalty: list[object], session: Session) -> None:
    """The two budgets run at the same moment, on a core each. Then the model starts a run of its own."""
    task = session.prepare(tasks.LSHTC)
    session.ingest(task)
    flags = [*task.train.split(), *penalty, *["--max-iter", 5] * session.settings.quick]
    (other := session.scratch / "ample").mkdir(exist_ok=True)

    def run(side: Session) -> Run:
        memory = "512MB" if side is session else AMPLE
        return side.ooc("train", session.scratch / "store", "-o", side.scratch / "model", *flags, memory=memory)

    ample, tight = side_by_side(run, replace(session, scratch=other), session)
    warm = train(session, [*flags, "--warm-start", session.scratch / "model"], model="again")
    for name, one in ((AMPLE, ample), ("512MB", tight), ("512MB, from that model", warm)):
        found = one.summary
        cells = {"Penalty": f"`{' '.join(map(str, penalty))}`", "Budget": name, "Non-zeros": f"{found['nonzeros']:,}"}
        cells |= {"Objective": f"{found['objective']:.2f}", "Certified gap": distance(found["gap"])}
        cells |= {"Iterations": str(found["iterations"]), "Peak": size(one.peak_bytes)}
        session.row("large-model", cells | {"Time": f"{seconds(one.seconds)}, {times(one.seconds / ample.seconds)}"})


CASES = {
    "large-model": Case(
        partial(large_model, ["--l1", 0.004, "--l2", 4]), 3, "a tree with millions of weights in 512MB", alone=True
    ),
}
