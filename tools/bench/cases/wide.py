"""Taxonomies with thousands of nodes."""

from tools.bench import tasks
from tools.bench.cases.case import Case
from tools.bench.cases.scale import PAPER_FLAGS
from tools.bench.cases.speed import quality, thread_row
from tools.bench.session import Session, Training, judged
from tools.bench.wording import distance, seconds, size, time_to

GOAL = 1e-3
LARGE_SECONDS = 420


def row(session: Session, problem: str, run: Training, **more: str) -> None:
    found = run.summary
    cells = {"Problem": problem} | more
    cells |= {"Whole command": seconds(run.run.seconds) + ", stopped" * (not found["converged"])}
    cells |= {"Objective": f"{found['objective']:.1f}", "Certified gap": distance(found["gap"])}
    cells |= {"Bytes read": size(found["bytes_read"])}
    session.row("wide", cells | {"Peak": size(run.run.peak_bytes)})


def _ingested_wordnet(session: Session) -> tasks.Task:
    task = session.prepare(tasks.WORDNET)
    session.train(session.ingest(task)[0], *task.train_flags(), "--max-time", 0.01)  # compiles what a sample doesn't
    return task


def wordnet(session: Session) -> None:
    task = _ingested_wordnet(session)
    run = session.train(session.scratch / "store", *task.train_flags(), optimum=task.optimum)
    judged(task.problem(session.data), run)
    row(session, "`wordnet`", run, **{f"To {distance(GOAL)}": time_to(run.curve, GOAL)})
    quality(session, task, run)


def large_shape(session: Session) -> None:
    store, taxonomy = session.scratch / "store", session.scratch / "taxonomy.txt"
    rows = session.generated("lshtc-large", "--write-taxonomy", taxonomy)
    session.ooc("ingest", rows, "-o", store, "--overwrite", "--taxonomy", taxonomy, memory="1GB")
    for limit in (0.01, session.settings.limit or LARGE_SECONDS):  # the first compiles
        run = session.train(store, *PAPER_FLAGS, "--tol", GOAL, "--max-time", limit, memory="1GB")
    row(session, "LSHTC1 large, generated", run)


def two_threads(session: Session) -> None:
    thread_row(session, _ingested_wordnet(session), "--tol", GOAL)


CASES = {
    "wide-wordnet": Case(wordnet, 1.5, "1.6 billion parameters"),
    "wide-large": Case(large_shape, 3, "6 billion parameters, generated"),
    "wide-threads": Case(two_threads, 2.5, "wordnet on two threads against one", alone=True),
}
