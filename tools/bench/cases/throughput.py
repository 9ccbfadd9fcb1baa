"""Ingest, prediction and start-up. Both sides are timed as whole processes, on one thread."""

from pathlib import Path
from statistics import median

from tools.bench import tasks
from tools.bench.measure import Run, RunError
from tools.bench.race import peer_command
from tools.bench.session import Session, script
from tools.bench.wording import seconds, size, times

COMMANDS = ("ingest", "train", "predict", "eval", "inspect")
REPEATS = 5


def read_by_peer(session: Session, *job: object) -> Run:
    return session.run(*peer_command(session, "peers", "reading"), *job)


def throughput_row(session: Session, job: str, ours: Run, rows: int, peer: str, theirs: Run) -> None:
    if rows != theirs.summary["rows"]:
        raise RunError(f"{job}: ooc did {rows} rows and {peer} {theirs.summary['rows']}")
    ratio = theirs.seconds / ours.seconds
    cells = {"Job": job, "Against": peer, "Theirs": seconds(theirs.seconds), "ooc": seconds(ours.seconds)}
    cells |= {"Ratio": times(ratio), "Their peak": size(theirs.peak_bytes), "ooc's peak": size(ours.peak_bytes)}
    session.row("throughput", cells)


def ingest_generated(session: Session, shape: str, *flags: object) -> tuple[Path, Run]:
    path, start = session.generated(shape), session.scratch / "start"
    with path.open() as whole:
        start.with_suffix(path.suffix).write_text("".join(whole.readlines(1 << 20)))
    for file in (start.with_suffix(path.suffix), path):  # The first fills the compilation cache.
        run = session.ooc("ingest", file, "-o", session.scratch / f"store-{file.stem}", *flags)
    return path, run


def libsvm(session: Session) -> None:
    path, ours = ingest_generated(session, "libsvm-500mb")
    job, theirs = f"{path.stat().st_size / 1e6:.0f} MB of generated libsvm", read_by_peer(session, "svmlight", path)
    throughput_row(session, job + " to a store", ours, ours.summary["rows"], "`load_svmlight_file`", theirs)


def text(session: Session) -> None:
    path, ours = ingest_generated(session, "text-200mb", "--label", "label", "--text", "text", "--ngrams", 2)
    job = f"{path.stat().st_size / 1e6:.0f} MB of generated text, words and pairs, to a store"
    theirs = read_by_peer(session, "hashing", path)
    throughput_row(session, job, ours, ours.summary["rows"], "`HashingVectorizer`", theirs)


def conll(session: Session) -> None:
    task = session.prepare(tasks.CONLL)
    _, ours = session.ingest(task)
    theirs = read_by_peer(session, "append", session.data / task.files[0], session.data / "conll2000/template")
    throughput_row(session, "`conll` to a store", ours, ours.summary["rows"], "python-crfsuite", theirs)


def tagging(session: Session) -> None:
    """Both models have an L1 penalty of 1 and are only roughly trained."""
    task, template = session.prepare(tasks.CONLL), session.data / "conll2000/template"
    model = session.train(session.ingest(task)[0], *task.train_flags(), "--tol", 1e-2).model
    their_model, tags = session.scratch / "model.crfsuite", session.scratch / "tags"
    read_by_peer(session, "append", session.data / task.files[0], template, their_model)
    tenfold = task.write(session.data, tasks.CONLL_TEST.examples(session.data) * 10, session.scratch / "tenfold")
    session.ooc("predict", model, session.sample(task), output=tags)  # fills the compilation cache
    ours = session.ooc("predict", model, tenfold, output=tags)
    rows = len(tags.read_text().split())
    theirs = read_by_peer(session, "tag", tenfold, template, their_model, tags)
    throughput_row(session, "Tagging `conll`'s test file ten times over", ours, rows, "python-crfsuite", theirs)


def startup(session: Session) -> None:
    slowest = max(median(session.run(script(name), "--help").seconds for _ in range(REPEATS)) for name in COMMANDS)
    cells = {"Command": "`--help`, the slowest of the five", "Later runs": seconds(slowest)}
    empty = {"First run": "", "Its peak": ""}
    session.row("startup", {"Command": ""} | empty | cells)
    for task in (tasks.A9A, tasks.CONLL):
        sample, store, model = session.sample(task), session.scratch / task.name, session.scratch / f"{task.name}.model"
        cache = {"NUMBA_CACHE_DIR": str(session.scratch / f"{task.name}-kernels")}
        calls: dict[str, list[object]] = {
            "ingest": [sample, "-o", store, "--overwrite", *task.ingest_flags(session.data)],
            "train": [store, "-o", model, *task.train_flags()],
            "predict": [model, sample],
        }
        for name, flags in calls.items():
            first, *later = (session.ooc(name, *flags, env=cache, output=session.scratch / "out") for _ in range(4))
            usual = median(run.seconds for run in later)
            cells = {"Command": f"`ooc-{name}`, a sample of `{task.name}`", "First run": seconds(first.seconds)}
            cells |= {"Its peak": size(first.peak_bytes), "Later runs": seconds(usual)}
            session.row("startup", cells)
