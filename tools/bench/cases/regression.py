"""This checkout against the last release, the two run at the same moment on a core each."""

from functools import partial
from pathlib import Path

from tools.bench import tasks
from tools.bench.cases.case import Case
from tools.bench.measure import Run
from tools.bench.release import RELEASE, released, side_by_side
from tools.bench.session import Session
from tools.bench.wording import distance, seconds, size

ROUNDS, LONG_SECONDS = 3, 15
TEXT_FLAGS = ("--label", "label", "--text", "text", "--ngrams", 2)


def compare(session: Session, job: str, command: str, flags: list[object], optimum: float | None = None) -> None:
    """Whole commands. A flag that is a relative path names a file in each side's scratch. The quickest round counts."""

    def run(side: Session) -> Run:
        return side.ooc(command, *(side.scratch / flag if isinstance(flag, Path) else flag for flag in flags))

    rounds = [side_by_side(run, released(session), session)]
    while not session.settings.quick and len(rounds) < ROUNDS and rounds[0][0].seconds < LONG_SECONDS:
        rounds.append(side_by_side(run, released(session), session))
    before, now = (min(runs, key=lambda run: run.seconds) for runs in zip(*rounds, strict=True))
    cells = {"Job": job}
    for name, one in ((RELEASE, before), ("Now", now)):
        cells[name] = f"{seconds(one.seconds)}, {size(one.peak_bytes)}"
        cells[name] += f", at {distance(one.summary['objective'] / optimum - 1)}" if optimum else ""
    ratios = {"Time": now.seconds / before.seconds, "Processor time": now.cpu_seconds / before.cpu_seconds}
    session.row("release", cells | {name: f"{ratio:.2f}x" for name, ratio in ratios.items()})


def training(names: list[tasks.Task], session: Session) -> None:
    for task in names:
        task = side_by_side(partial(Session.prepare, task=task), released(session), session)[0]
        side_by_side(partial(Session.ingest, task=task), released(session), session)
        flags = [Path("store"), "-o", Path("model"), *task.train_flags()]
        compare(
            session,
            f"Training `{task.name}`",
            "train",
            flags,
            task.optimum,
        )


def ingesting(session: Session) -> None:
    for shape, flags in (("libsvm-500mb", ()), ("text-200mb", TEXT_FLAGS)):
        path = session.generated(shape)
        with path.open() as whole:
            (start := path.with_stem("start")).write_text("".join(whole.readlines(1 << 23)))
        for side in (released(session), session):  # fills the compilation caches
            side.ooc("ingest", start, "-o", side.scratch / "store", "--overwrite", *flags)
        compare(session, f"Ingesting `{shape}`", "ingest", [path, "-o", Path("store"), "--overwrite", *flags])
        path.unlink()


CASES = {
    "release": Case(
        partial(training, [tasks.OCR, tasks.CONLL, tasks.NEWS20, tasks.LSHTC]),
        3,
        "four tasks beside the last release",
        alone=True,
    ),
    "release-ingest": Case(ingesting, 2, "large libsvm and TSV files beside the last release", alone=True),
}
