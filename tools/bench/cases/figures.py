"""Each paper's main figure, redrawn: ooc beside the baselines of tools/baselines, on one thread."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np

from tools.baselines.blockwise import feature_bcd
from tools.baselines.exponentiated import exponentiated_gradient
from tools.baselines.proximal import fista, prox_gd, sparsa
from tools.baselines.quasi_newton import owl_qn
from tools.baselines.stochastic import fobos, sgd_cumulative_l1, sgd_l2
from tools.bench import judge, tasks
from tools.bench.cases.speed import race_row
from tools.bench.measure import Curve
from tools.bench.problem import Problem
from tools.bench.session import Session, Training, judged
from tools.bench.tasks import Task
from tools.bench.wording import distance, seconds, size, speedup, time_to

BASELINE_SECONDS = 20.0
TUNING_SHARE = 0.1  # of the time limit, for each step size tried; not counted
JUDGING_SPACING = 1.3  # The judge looks whenever the time has grown by this factor.
DONE = 1e-5
NEWTON_MEMORY = "2GB"


@dataclass(frozen=True)
class Baseline:
    name: str
    method: Callable[..., Iterator[np.ndarray]]
    rates: tuple[float, ...] = ()  # the step sizes to choose from


SGD_RATES = (0.01, 0.05, 0.1, 0.5)  # the Newton-CG paper's grid
L1_BASELINES = (
    Baseline("OWL-QN", owl_qn),
    Baseline("Prox-GD", prox_gd),
    Baseline("SGD", sgd_cumulative_l1, (1e-4, 1e-3, 1e-2, 0.1, 1, 10)),
    Baseline("BCD", feature_bcd),
)
L2_BASELINES = (
    Baseline("L-BFGS", owl_qn),
    Baseline("SGD 1/k", sgd_l2, SGD_RATES),
    Baseline("SGD 0.85^k", partial(sgd_l2, geometric=True), SGD_RATES),
    Baseline("EG", exponentiated_gradient),
)
GROUP_BASELINES = (
    Baseline("FISTA", fista),
    Baseline("SpaRSA", sparsa),
    Baseline("FOBOS", fobos, (1e-2, 0.1, 1, 10, 100)),
)


def follow(problem: Problem, points: Iterator[np.ndarray], curve: Curve, limit: float, spacing: float) -> Curve:
    """Drive a method until it is done or out of time. The clock runs only inside it."""
    elapsed, due, ended = 0.0, limit / 200 if spacing else limit, False
    weights = next(points)
    while not ended:
        started = time.perf_counter()
        latest = next(points, None)
        elapsed += time.perf_counter() - started
        weights, ended = weights if latest is None else latest, latest is None or elapsed >= limit
        if ended or elapsed >= due:
            with np.errstate(all="ignore"):  # A step size that is too long diverges.
                objective = float(np.nan_to_num(judge.objective(problem, weights), nan=np.inf, posinf=np.inf))
            curve.points.append(
                {"seconds": elapsed, "objective": objective, "nonzeros": int(np.count_nonzero(weights))}
            )
            due, ended = elapsed * spacing, ended or curve.closest <= DONE
    return curve


def run_baseline(problem: Problem, sample: Problem, baseline: Baseline, optimum: float, limit: float) -> Curve:
    list(islice(baseline.method(sample, *baseline.rates[:1]), 4))  # compiles, untimed

    def trial(rate: float) -> float:
        return follow(problem, baseline.method(problem, rate), Curve("", optimum), TUNING_SHARE * limit, 0).closest

    rate = [min(baseline.rates, key=trial)] if baseline.rates else []
    curve = Curve(baseline.name + "".join(f", step {value:g}" for value in rate), optimum)
    return follow(problem, baseline.method(problem, *rate), curve, limit, JUDGING_SPACING)


def draw(session: Session, task: Task, curve: Curve) -> Curve:
    session.plot(task.name, curve)
    cells = {"Method": curve.method} | {
        f"To {distance(goal)}": time_or_blank(curve, goal) for goal in (1e-2, 1e-3, 1e-4)
    }
    cells |= {"Ran for": seconds(curve.seconds), "Closest": distance(curve.closest)}
    session.row(f"methods-{task.name}", cells | {"Non-zeros": f"{curve.points[-1]['nonzeros']:,.0f}"})
    return curve


def time_or_blank(curve: Curve, goal: float) -> str:
    return time_to(curve, goal) if curve.closest <= goal else ""


def draw_ours(session: Session, task: Task, problem: Problem, training: Training) -> Curve:
    judged(problem, training)
    training.model.unlink()
    return draw(session, task, training.curve)


def draw_baselines(
    session: Session, task: Task, problem: Problem, baselines: tuple[Baseline, ...], limit: float
) -> list[Curve]:
    sample = replace(task, files=(str(session.sample(task)),)).problem(session.data)
    return [draw(session, task, run_baseline(problem, sample, one, task.optimum, limit)) for one in baselines]


def l1(task: Task, patience: int | None, session: Session) -> None:
    """With `patience`, the baselines run that many times as long as ooc takes to 1e-3."""
    task = session.prepare(task)
    problem, (store, _) = task.problem(session.data), session.ingest(task)
    shrinking = session.train(store, *task.train_flags(), optimum=task.optimum, method="ooc")
    ours = draw_ours(session, task, problem, shrinking)
    bounded = "--max-time", max(BASELINE_SECONDS, 3 * ours.seconds)
    plain = session.drive_engine(store, task, "--no-shrinking", *bounded, method="ooc, shrinking off")
    draw_ours(session, task, problem, plain)
    for name, training in (("on", shrinking), ("off", plain)):
        session.plot(f"bytes-{task.name}", training.curve)
        read = [point["bytes_read"] for point in training.curve.points]
        cells = {"Task": f"`{task.name}`", "Shrinking": name, "Iterations": str(len(read))}
        cells |= {"Median bytes an iteration": size(np.median(read)), "In all": size(training.summary["bytes_read"])}
        session.row("shrinking", cells | {"To 1e-4": time_to(training.curve, 1e-4)})
    limit = session.limit(max(BASELINE_SECONDS, 1.1 * (patience or 0) * (ours.seconds_to(1e-3) or 0)))
    curves = draw_baselines(session, task, problem, L1_BASELINES, limit)
    if patience:
        best = min(curves, key=lambda curve: (curve.seconds_to(1e-3) or np.inf, curve.closest))
        best = replace(best, method=f"the best baseline ({best.method})")
        race_row(session, "peers", task, [ours, best], 1e-3, [size(shrinking.run.peak_bytes), ""])


def group(session: Session) -> None:
    task, limit = session.prepare(tasks.NEWS20_GROUP), session.limit(BASELINE_SECONDS)
    problem, (store, _) = task.problem(session.data), session.ingest(task)
    for solver in ("bcd", "bcd-random", "prox-qn"):
        flags = *task.train_flags(), "--solver", solver, "--max-time", limit
        draw_ours(session, task, problem, session.train(store, *flags, optimum=task.optimum, method=f"ooc {solver}"))
    draw_baselines(session, task, problem, GROUP_BASELINES, limit)


def newton(session: Session) -> None:
    """The slower two are stopped a little past the largest ratios that the paper found."""
    task = session.prepare(tasks.CONLL_L2)
    problem, (store, _) = task.problem(session.data), session.ingest(task)
    flags = *task.train_flags(), "--tol", 1e-4
    cached = session.train(store, *flags, optimum=task.optimum, method="ooc Newton-CG", memory=NEWTON_MEMORY)
    ours = draw_ours(session, task, problem, cached)
    for method, switches, published in (
        ("ooc Newton-CG, none cached", ["--no-cache"], (2, 3)),
        ("ooc L-BFGS", ["--solver", "prox-qn"], (3, 6)),
    ):
        limit = session.peer_limit(published[1], ours.seconds_to(1e-4) or ours.seconds)
        other = session.drive_engine(
            store, task, *switches, "--memory", NEWTON_MEMORY, "--max-time", limit, method=method
        )
        theirs = draw_ours(session, task, problem, other)
        cells = {"Against": method, "Theirs, to 1e-4": time_to(theirs, 1e-4), "Newton-CG, cached": time_to(ours, 1e-4)}
        cells |= {"Ratio": speedup(ours, theirs, 1e-4)[0], "In the paper": "{} to {}x".format(*published)}
        session.row(
            "newton", cells | {"Their peak": size(other.run.peak_bytes), "Cached peak": size(cached.run.peak_bytes)}
        )


def l2(session: Session) -> None:
    task = session.prepare(tasks.CONLL_L2)
    draw_baselines(session, task, task.problem(session.data), L2_BASELINES, session.limit(1.5 * BASELINE_SECONDS))
