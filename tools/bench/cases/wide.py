"""Taxonomies with thousands of nodes, beside the last release: the two run at the same moment, on a core each."""

from functools import partial

from tools.bench import tasks
from tools.bench.cases.case import Case
from tools.bench.cases.scale import PAPER_FLAGS
from tools.bench.cases.speed import quality, thread_row
from tools.bench.release import RELEASE, released, side_by_side
from tools.bench.session import Session, Training, judged
from tools.bench.wording import distance, seconds, size, time_to

GOAL = 1e-3
RELEASE_ITERATIONS = 160  # enough for the goal
LARGE_SECONDS = 420


def row(session: Session, problem: str, version: str, run: Training, **more: str) -> None:
    found = run.summary
    cells = {"Problem": problem, "Version": version} | more
    cells |= {"Whole command": seconds(run.run.seconds) + ", stopped" * (not found["converged"])}
    cells |= {"Objective": f"{found['objective']:.1f}", "Certified gap": distance(found["gap"])}
    cells |= {"Bytes read": size(found["bytes_read"])}
    session.row("wide", cells | {"Peak": size(run.run.peak_bytes)})


def wordnet(session: Session) -> None:
    sides = released(session), session
    task = side_by_side(partial(Session.prepare, task=tasks.WORDNET), *sides)[1]
    side_by_side(partial(Session.ingest, task=task), *sides)
    session.train(session.scratch / "store", *task.train_flags(), "--max-time", 0.01)  # compiles what a sample doesn't

    def train(side: Session) -> Training:
        limit = ["--max-iter", RELEASE_ITERATIONS] * (side is not session)
        return side.train(side.scratch / "store", *task.train_flags(), *limit, optimum=task.optimum)

    before, now = side_by_side(train, *sides)
    judged(task.problem(session.data), now)
    for version, run in ((RELEASE, before), ("Now", now)):
        row(session, "`wordnet`", version, run, **{f"To {distance(GOAL)}": time_to(run.curve, GOAL)})
    quality(session, task, now)


def large_shape(session: Session) -> None:
    sides, taxonomy = (released(session), session), session.scratch / "taxonomy.txt"
    side_by_side(partial(Session.prepare, task=tasks.LSHTC), *sides)
    rows = session.generated("lshtc-large", "--write-taxonomy", taxonomy)
    for side in sides:
        side.ooc("ingest", rows, "-o", side.scratch / "store", "--overwrite", "--taxonomy", taxonomy, memory="1GB")

    def train(side: Session, limit: float = session.settings.limit or LARGE_SECONDS) -> Training:
        return side.train(side.scratch / "store", *PAPER_FLAGS, "--tol", GOAL, "--max-time", limit, memory="1GB")

    train(session, 0.01)
    for version, run in zip((RELEASE, "Now"), side_by_side(train, *sides), strict=True):
        row(session, "LSHTC1 large, generated", version, run)


def two_threads(session: Session) -> None:
    task = session.prepare(tasks.WORDNET)
    session.train(session.ingest(task)[0], *task.train_flags(), "--max-time", 0.01)  # fills the compilation cache
    thread_row(session, task, "--tol", GOAL)


CASES = {
    "wide-wordnet": Case(wordnet, 3, "1.6 billion parameters beside the last release", alone=True),
    "wide-large": Case(large_shape, 8, "6 billion parameters, generated, beside the last release", alone=True),
    "wide-threads": Case(two_threads, 2.5, "wordnet on two threads against one", alone=True),
}
