"""Time to the optimum, against the peers, the plain solver and a second thread."""

import math
from dataclasses import dataclass, replace

from tools.bench import tasks
from tools.bench.cases.scale import scale_row
from tools.bench.measure import Curve
from tools.bench.problem import Problem
from tools.bench.race import export, peer_command, race
from tools.bench.session import BUDGET, Session, Training, judged, side_by_side
from tools.bench.tasks import Task
from tools.bench.wording import distance, seconds, size, speedup, time_to, times

PLAIN_PATIENCE = 3
SHORT_RUN_SECONDS, SHORT_RUN_ROUNDS = 3, 5
THREAD_SECONDS = 20  # turns go on until each side has had about this long
QUALITY = ("accuracy", "chunk_f1", "hierarchical_f1", "tree_error")


@dataclass(frozen=True)
class Peer:
    name: str
    environment: str
    module: str


CRFSUITE = Peer("CRFsuite", "peers", "crfsuite_train")
SAGA = Peer("scikit-learn saga", "peers", "saga")
LIBLINEAR = Peer("LIBLINEAR -s 6", "peers", "liblinear_l1")
LIGHTNING = Peer("lightning", "lightning", "lightning_cd")


def solve(session: Session, task: Task, problem: Problem, *flags: object) -> Training:
    """Ingest and train under the budget, have the model judged, and record the whole commands' costs."""
    store, ingest = session.ingest(task)
    ours = session.train(store, *task.train_flags(), *flags, optimum=task.optimum)
    cells = {
        "Task": f"`{task.name}`",
        "Parameters": f"{ours.summary['parameters']:,}",
        "Non-zeros": f"{ours.summary['nonzeros']:,}",
        "`ooc-ingest`": f"{seconds(ingest.seconds)}, {size(ingest.peak_bytes)}",
        "`ooc-train`": f"{seconds(ours.run.seconds)}, {size(ours.run.peak_bytes)}",
        "Evaluations": f"{ours.summary['evaluations']:,}",
        "Bytes read": size(ours.summary["bytes_read"]),
        "Final distance": distance(ours.curve.distance(judged(problem, ours))),
    }
    session.row("commands", cells)
    return ours


def race_row(session: Session, table: str, task: Task, curves: list[Curve], goal: float, memory: list[str]) -> None:
    ours, theirs = curves
    cells = {"Task": f"`{task.name}`", "Against": theirs.method, "To": distance(goal)}
    cells |= {"Theirs": time_to(theirs, goal), "ooc": time_to(ours, goal), "Ratio": speedup(ours, theirs, goal)[0]}
    session.row(table, cells | {"Their peak": memory[1], "ooc's peak": memory[0]})


def against_peer(task: Task, peer: Peer, goal: float, patience: float, session: Session) -> None:
    command = peer_command(session, peer.environment, peer.module)
    task = session.prepare(task)
    problem = task.problem(session.data)
    ours, theirs = solve(session, task, problem), Curve(peer.name, task.optimum)
    limit = session.peer_limit(patience, ours.curve.seconds_to(goal) or 0)
    run = race(session, [*command, export(problem, session.scratch / "problem.npz")], problem, theirs, goal, limit)
    race_row(session, "peers", task, [ours.curve, theirs], goal, [size(ours.run.peak_bytes), size(run.peak_bytes)])
    for curve in (ours.curve, theirs):
        session.plot(f"peer-{task.name}", curve)


def quality(session: Session, task: Task, ours: Training) -> None:
    if task.test:
        scores = session.ooc("eval", ours.model, session.data / task.test).summary
        cells = {"Task": f"`{task.name}`"} | {f"`{name}`": f"{scores[name]:.4f}" for name in QUALITY if name in scores}
        session.row("quality", cells)


def rounds(first: Training) -> int:
    """A short run is at the mercy of the machine's other users, so both sides take turns and count their quickest."""
    return SHORT_RUN_ROUNDS if first.curve.seconds < SHORT_RUN_SECONDS else 1


def against_plain(task: Task, goal: float, session: Session) -> None:
    task = session.prepare(task)
    problem = task.problem(session.data)
    flags = ["--tol", goal / 2] if goal > 1e-4 else []
    ours = solve(session, task, problem, *flags)
    quality(session, task, ours)
    if task.name == tasks.WORDNET.name:
        outcome = f"within {distance(goal)} in {time_to(ours.curve, goal)}"
        scale_row(session, "`wordnet`", BUDGET, ours.run, outcome)
    folder = session.data.parent / "yardstick"
    if session.settings.quick or not folder.is_dir():
        print(f"  skipped the plain solver: it needs {folder} and the full data")
        return
    limit = session.peer_limit(PLAIN_PATIENCE, ours.curve.seconds_to(goal) or 0)
    command = [*peer_command(session, None, "plain"), folder, task.name, problem.l1, task.optimum, goal, limit]
    sides: tuple[list[Curve], list[Curve]] = [], []
    for turn in range(rounds(ours)):
        if turn:
            ours = session.train(session.scratch / "store", *task.train_flags(), *flags, optimum=task.optimum)
        sides[0].append(ours.curve)
        sides[1].append(Curve("plain solver", task.optimum))
        run = race(session, command, problem, sides[1][-1], goal, limit)
    quickest = [min(curves, key=lambda curve: curve.seconds_to(goal) or math.inf) for curves in sides]
    race_row(session, "plain", task, quickest, goal, [size(ours.run.peak_bytes), size(run.peak_bytes)])


def two_threads(session: Session) -> None:
    for task in (tasks.OCR, tasks.CONLL, tasks.NEWS20, tasks.LSHTC):
        thread_row(session, session.prepare(task))


def thread_row(session: Session, task: Task, *flags: object) -> None:
    """Two runs at once, each on one thread, show what the machine's second core is worth at the time."""
    store, twin = session.ingest(task)[0], replace(session, scratch=session.scratch / "twin")
    twin.scratch.mkdir(exist_ok=True)

    def train(side: Session, threads: int = 1) -> Training:
        return side.train(store, *task.train_flags(), *flags, threads=threads)

    ones, twos, pairs = list[Training](), list[Training](), list[float]()
    while not ones or (len(ones) < SHORT_RUN_ROUNDS and sum(pairs) < THREAD_SECONDS and not session.settings.quick):
        ones.append(train(session))
        twos.append(train(session, 2))
        pairs.append(sum(run.curve.seconds for run in side_by_side(train, session, twin)) / 2)
    one, two = (min(runs, key=lambda run: run.curve.seconds) for runs in (ones, twos))
    cells = {"Task": f"`{task.name}`", "One thread": seconds(one.curve.seconds), "Two": seconds(two.curve.seconds)}
    cells["Ratio"] = times(one.curve.seconds / two.curve.seconds)
    cells["Two separate runs"] = times(2 * one.curve.seconds / min(pairs))
    cells["Peak with two"] = size(two.run.peak_bytes)
    session.row("threads", cells)
