"""The costs of a store that grows every night."""

from contextlib import redirect_stdout
from io import StringIO

from ooc.cli import ingest
from tools.bench import tasks
from tools.bench.cases.scale import ratio_row
from tools.bench.measure import Curve, RunError
from tools.bench.session import Session
from tools.bench.wording import distance, seconds, speedup, time_to

BATCHES = 100
NEW_EVERY = 21  # One row in 21 is new: 5% more than there were.
WARM_GOAL = 1e-4


def many_batches(session: Session) -> None:
    task = session.prepare(tasks.NEWS20)
    examples, batches = task.examples(session.data), 5 if session.settings.quick else BATCHES
    appended = session.scratch / "appended"
    flags = ["-o", str(appended), "--append", "--quiet", "--memory=16GB", *task.ingest_flags(session.data)]
    for batch in range(batches):  # in this process, to save a hundred start-ups
        rows = task.write(session.data, examples[batch::batches], session.scratch / f"batch-{batch}")
        with redirect_stdout(StringIO()):
            status = ingest.main([str(rows), *flags])
        if status:
            raise RunError(f"appending batch {batch} gave exit status {status}")
    whole, parts = (
        session.train(store, *task.train_flags()).seconds_an_evaluation for store in (session.ingest(task)[0], appended)
    )
    what = f"Solve time an evaluation of `news20`, appended in {batches} batches"
    ratio_row(session, what, seconds(whole), seconds(parts), parts / whole)


def warm_start(session: Session) -> None:
    for task in (tasks.CONLL, tasks.LSHTC):
        warm_against_cold(session, task.name, task)


def warm_against_cold(session: Session, name: str, task: tasks.Task) -> None:
    """The old rows and the new ones together are the reference task, so its optimum is known."""
    task = session.prepare(task)
    old = task.examples(session.data)
    new = old[::NEW_EVERY]
    del old[::NEW_EVERY]
    store, _ = session.ingest(task, task.write(session.data, old, session.scratch / "old"))
    yesterday = session.train(store, *task.train_flags())
    session.ingest(task, task.write(session.data, new, session.scratch / "new"), append=True)
    cold = session.train(store, *task.train_flags(), optimum=task.optimum)
    warm = session.train(store, *task.train_flags(), "--warm-start", yesterday.model, optimum=task.optimum)
    for goal in (10 * WARM_GOAL, WARM_GOAL):
        warm_row(session, name, cold.curve, warm.curve, goal)


def warm_row(session: Session, name: str, cold: Curve, warm: Curve, goal: float) -> None:
    cells = {"Task": f"`{name}`", "To": distance(goal), "Cold": time_to(cold, goal), "Warm": time_to(warm, goal)}
    session.row("warm-start", cells | {"Ratio": speedup(warm, cold, goal)[0]})
