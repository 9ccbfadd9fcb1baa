"""Problems far larger than the budget, and how the cost grows with the rows, a tight budget and a cold disk."""

import mmap
import subprocess
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np

from tools.bench import tasks
from tools.bench.measure import Run, RunError
from tools.bench.session import BUDGET, Session
from tools.bench.tasks import Task
from tools.bench.wording import distance, seconds, size, times

PAPER_FLAGS = ("--l1", 1, "--scale", "maxabs")  # the Prox-QN paper's penalty and scaling on LSHTC1
LARGE_STORE_L1 = 200
HALF_AN_HOUR = 1800
EVALUATION_ITERATIONS = 40
WORKER_COPIES, WORKER_ITERATIONS = 20, 15


def scale_row(session: Session, problem: str, budget: str, run: Run, outcome: str) -> None:
    cells = {"Problem": problem, "`--memory`": budget, "Time": seconds(run.seconds), "Peak": size(run.peak_bytes)}
    read = size(run.summary["bytes_read"]) if "bytes_read" in run.summary else ""
    session.row("scale", cells | {"Bytes read": read, "Outcome": outcome})


def ratio_row(session: Session, what: str, base: str, other: str, ratio: float) -> None:
    session.row("growth", {"Comparison": what, "Base": base, "Measured": other, "Ratio": times(ratio)})


def train_generated(session: Session, what: str, store: Path, budget: str, *flags: object) -> Path:
    """Train for at most half an hour. A refusal of the budget is a result too."""
    limit = session.settings.limit or HALF_AN_HOUR
    ours = session.train(store, *flags, "--max-time", limit, memory=budget, check=False)
    summary = ours.summary
    if ours.run.status:
        outcome = f"exit status {ours.run.status}: {ours.run.errors.splitlines()[-1] if ours.run.errors else ''}"
    else:
        what += f", {summary['parameters']:,} parameters"
        outcome = "converged" if summary["converged"] else f"not converged after {seconds(ours.curve.seconds)}"
        outcome += f"; certified gap {distance(summary['gap'])}; {summary['nonzeros']:,} non-zeros"
    scale_row(session, what, budget, ours.run, outcome)
    return ours.model


def paper_shape(session: Session) -> None:
    session.prepare(tasks.LSHTC)
    taxonomy, store = session.data / "lshtc1/cat_hier.txt", session.scratch / "store"
    rows = session.generated("lshtc-paper", "--taxonomy", taxonomy)
    session.ooc("ingest", rows, "-o", store, "--taxonomy", taxonomy, memory="384MB")
    for budget in ("384MB", "256MB"):
        train_generated(session, "The paper's LSHTC1 shape, generated", store, budget, *PAPER_FLAGS)


def large_store(session: Session) -> None:
    """The text is piped into ingest, so the generator's time on the other core is inside ingest's."""
    session.prepare(tasks.NEWS20)
    store = session.scratch / "store"
    with subprocess.Popen(session.generator("store-5gb"), stdout=subprocess.PIPE) as generator:
        ingest = session.ooc("ingest", "-", "-o", store, "--format", "libsvm", stdin=generator.stdout)
    if generator.returncode:
        raise RunError(f"the generator exited with {generator.returncode}")
    counts = ingest.summary
    what = f"A generated store of {size(counts['store_bytes'])}"
    outcome = f"{counts['rows']:,} rows, {counts['nonzeros']:,} non-zeros, from a pipe"
    scale_row(session, what, BUDGET, ingest, outcome)
    l1 = 5 if session.settings.quick else LARGE_STORE_L1
    model = train_generated(session, what, store, BUDGET, "--l1", l1)
    fresh, predictions = session.generated("libsvm-500mb", "--seed", 1), session.scratch / "predictions"
    predict = session.ooc("predict", model, fresh, output=predictions)
    with fresh.open() as rows, predictions.open() as answers:
        right = [row.partition(" ")[0] == answer.strip() for row, answer in zip(rows, answers, strict=True)]
    outcome = f"{len(right):,} new rows, accuracy {np.mean(right):.3f}"
    scale_row(session, what, BUDGET, predict, outcome)


def repeated_store(session: Session, task: Task, copies: int) -> Path:
    rows = task.write(session.data, task.examples(session.data) * copies, session.scratch / "repeated")
    return session.ingest(task, rows)[0]


def ten_times(session: Session) -> None:
    """The rows are repeated and the penalty multiplied, so that both runs aim at one model with like working sets."""
    for task in (tasks.NEWS20, tasks.CONLL):
        task = session.prepare(task)
        base, tenfold = (
            session.train(
                repeated_store(session, task, copies), *task.train_flags(copies), "--max-iter", EVALUATION_ITERATIONS
            )
            for copies in (1, 10)
        )
        costs = base.seconds_an_evaluation, tenfold.seconds_an_evaluation
        measured = f"{seconds(costs[1])}, peak {size(tenfold.run.peak_bytes)}"
        what = f"Solve time an evaluation of `{task.name}`, its rows ten times over"
        ratio_row(session, what, seconds(costs[0]), measured, costs[1] / costs[0])


def tight_budget(session: Session) -> None:
    for task in (tasks.OCR, tasks.LSHTC):
        task = session.prepare(task)
        train = partial(session.train, session.ingest(task)[0], *task.train_flags())
        ample, tight = train(memory="8GB"), train(memory="384MB")
        base, measured = (f"{seconds(ours.curve.seconds)}, peak {size(ours.run.peak_bytes)}" for ours in (ample, tight))
        ratio = tight.curve.seconds / ample.curve.seconds
        ratio_row(session, f"`{task.name}` under 384MB, against 8GB", base, measured, ratio)


def pages(starts: np.ndarray, stops: np.ndarray) -> int:
    """The pages under these ranges of an array of 4-byte items."""
    items = mmap.PAGESIZE // 4
    spans = zip(starts // items, (stops - 1) // items + 1, strict=True)
    return len({page for first, last in spans for page in range(first, last)})


def cold_gather(store_path: Path, model: Path) -> tuple[int, int]:
    """Fetch the model's columns from a cold store. Returns the bytes of their pages, and the bytes the disk gave."""
    from ooc.model.saved import load_model
    from ooc_ingest.store import open_store
    from tools.bench.engine_run import disk_bytes, evict

    wanted = np.concatenate([block.keys for block in load_model(model).blocks()])
    needed = read = 0
    with open_store(store_path) as store:
        for segment in store.segments:
            keys, indptr = segment.index()
            columns = np.flatnonzero(np.isin(keys, wanted))
            starts, stops = indptr[columns], indptr[columns + 1]
            segment.gather(starts[:1], stops[:1])  # loads the kernel, which reads the disk too
            evict(store_path)
            before = disk_bytes()
            segment.gather(starts, stops)
            read += disk_bytes() - before
            needed += pages(starts, stops) * mmap.PAGESIZE * (1 + segment.has_values)
    return needed, read


def cold_cache(session: Session) -> None:
    """Between scans the columns are fetched from the store once, and then iterations go over their pack.

    A pack that fits the budget is held in memory, and the disk then has next to nothing to give.
    """
    for task in (tasks.NEWS20, tasks.OCR):
        task = session.prepare(task)
        store, _ = session.ingest(task)
        ours = session.drive_engine(store, task, "--cold", method="ooc")
        needed, read = cold_gather(store, ours.model)
        if not read:
            print("  skipped: this file system reports no reads from the disk")
            return
        what = f"Fetching the model's columns of `{task.name}` from a cold cache: their pages, and bytes from disk"
        ratio_row(session, what, size(needed), size(read), read / needed)
        between = [point for last, point in pairwise(ours.curve.points) if point["epoch"] == last["epoch"]]
        needed, read = (int(sum(point[name] for point in between)) for name in ("bytes_read", "disk_bytes"))
        what = f"Iterations of `{task.name}` between scans, the cache emptied before each: columns, and bytes from disk"
        ratio_row(session, what, size(needed), size(read), read / needed)


def two_workers(session: Session) -> None:
    task = session.prepare(tasks.CONLL)
    flags = *task.train_flags(WORKER_COPIES), "--max-iter", WORKER_ITERATIONS
    store = repeated_store(session, task, WORKER_COPIES)
    one, two = (session.train(store, *flags, "--workers", workers, memory="4GB") for workers in (1, 2))
    ratio = one.seconds_an_evaluation / two.seconds_an_evaluation
    cells = {"Problem": f"`conll`, its rows {WORKER_COPIES} times over"}
    cells |= {
        "An evaluation, one worker": seconds(one.seconds_an_evaluation),
        "Two": seconds(two.seconds_an_evaluation),
    }
    cells |= {"Ratio": times(ratio), "Peak with two": size(two.run.peak_bytes)}
    session.row("workers", cells)
