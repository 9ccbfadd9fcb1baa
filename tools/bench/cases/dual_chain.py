"""Chains in the dual: against CRFsuite, and warm against cold."""

import math
from dataclasses import replace

from tools.bench import tasks
from tools.bench.cases.case import Case
from tools.bench.cases.retraining import warm_against_cold
from tools.bench.judge import objective, weights_of_model
from tools.bench.measure import Curve
from tools.bench.problem import Problem
from tools.bench.race import export, peer_command, race
from tools.bench.session import Session, Training, confirm
from tools.bench.tasks import Task
from tools.bench.wording import distance, seconds, size, speedup, time_to

DUAL_L2 = replace(tasks.CONLL_L2, train="--solver dual")
ELASTIC = replace(tasks.CONLL, train="--solver dual --l2 0.2", penalty=("l1", 0.1), optimum=6010.5)


def _solved(session: Session, task: Task, problem: Problem) -> Training:
    ours = session.train(session.ingest(task)[0], *task.train_flags(), optimum=task.optimum)
    confirm(ours.summary["objective"], objective(problem, weights_of_model(problem, ours.model)), "ooc")
    return ours


def _row(session: Session, cells: dict[str, str], ours: Training, theirs: Curve, goal: float, peak: int) -> None:
    cells |= {"Theirs": time_to(theirs, goal), "Dual": time_to(ours.curve, goal)}
    cells |= {"Ratio": speedup(ours.curve, theirs, goal)[0]}
    cells |= {"Dual, certified to 1e-4": seconds(ours.curve.seconds)}
    session.row("dual-chain", cells | {"Their peak": size(peak), "Dual's peak": size(ours.run.peak_bytes)})


def against_crfsuite(session: Session) -> None:
    command, task = peer_command(session, "peers", "crfsuite_usual"), session.prepare(ELASTIC)
    problem = replace(task.problem(session.data), l2=0.2)
    ours, theirs = _solved(session, task, problem), Curve("CRFsuite", task.optimum)
    rows = export(problem, session.scratch / "problem.npz")
    run = race(session, [*command, rows], problem, theirs, -math.inf, math.inf)
    cells = {"Task": "`conll`, `--l1 0.1 --l2 0.2`", "Against": f"CRFsuite, {len(theirs.points)} iterations"}
    _row(session, cells | {"To": distance(theirs.closest)}, ours, theirs, theirs.closest, run.peak_bytes)


def warm_start(session: Session) -> None:
    for name, task in (("conll-l2", DUAL_L2), ("conll`, `--l1 0.1 --l2 0.2", ELASTIC)):
        warm_against_cold(session, name, task)


CASES = {
    "dual-conll-crfsuite": Case(against_crfsuite, 2, "c1 = c2 = 0.1: to CRFsuite's objective after 100 iterations"),
    "dual-chain-warm": Case(warm_start, 1, "a chain in the dual, warm against cold after 5% more rows"),
}
