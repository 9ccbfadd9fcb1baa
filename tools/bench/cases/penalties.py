"""Each solver and penalty on the reference tasks, under the usual budget."""

from dataclasses import replace

from tools.bench import tasks
from tools.bench.session import Session, Training
from tools.bench.wording import distance, seconds, size, time_to

CHAIN_GROUP = 2


def costs(ours: Training) -> dict[str, str]:
    return {"Whole command": seconds(ours.run.seconds), "Peak": size(ours.run.peak_bytes)}


def solvers(session: Session) -> None:
    for task, names in ((tasks.NEWS20_GROUP, ("prox-qn", "bcd", "bcd-random")), (tasks.CONLL_L2, ("newton-cg",))):
        for solver in names:
            ready = session.prepare(replace(task, train=f"{task.train} --solver {solver}"))
            ours = session.train(session.ingest(ready)[0], *ready.train_flags(), optimum=ready.optimum)
            cells = {"Task": f"`{task.name}`", "Solver": f"`{solver}`", "To 1e-4": time_to(ours.curve, 1e-4)}
            cells |= costs(ours) | {"Final distance": distance(ours.curve.distance(ours.summary["objective"]))}
            session.row("solvers", cells)


def grouped_chain(session: Session) -> None:
    for penalty in (tasks.CONLL.penalty, ("group", CHAIN_GROUP)):
        task = session.prepare(replace(tasks.CONLL, penalty=penalty))
        ours = session.train(session.ingest(task)[0], *task.train_flags(), "--tol", 1e-3)
        scores = session.ooc("eval", ours.model, session.data / str(task.test)).summary
        cells = {"Penalty": "`--{} {}`".format(*task.penalty), "Features kept": f"{ours.summary['features_kept']:,}"}
        cells |= {"Non-zeros": f"{ours.summary['nonzeros']:,}", "`chunk_f1`": f"{scores['chunk_f1']:.4f}"}
        session.row("grouped-chain", cells | costs(ours))
