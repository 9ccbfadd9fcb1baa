"""The costs of a store that grows every night, and how close a month of updates stays to a cold run."""

import gzip
import hashlib
import itertools
import json
import random
import shutil
import statistics
import zlib
from collections import Counter
from contextlib import redirect_stdout
from functools import partial
from io import StringIO
from pathlib import Path
from typing import NamedTuple

from ooc.cli import ingest
from tools import generate
from tools.bench import tasks
from tools.bench.cases.case import Case
from tools.bench.cases.huge import KERNEL_FLAGS, kernel_files
from tools.bench.cases.scale import ratio_row
from tools.bench.measure import ROOT, Curve, Run, RunError
from tools.bench.session import QUICK_SHRINK, Session
from tools.bench.wording import distance, seconds, size, speedup, time_to, times

BATCHES = 100
NEW_EVERY = 21  # One row in 21 is new: 5% more than there were.
WARM_GOAL = 1e-4
APPENDS, NIGHTS, FIRST_SHARE = 300, 30, 0.7
MONTH_MINUTES = {"sections": 1.5, "wordnet": 2, "cooking": 2, "conll": 1.5, "kernel": 5}
REFUSED = 3  # the gate's exit status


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


class Job(NamedTuple):
    """A store and its model, in a folder of their own."""

    session: Session
    folder: Path

    @classmethod
    def new(cls, session: Session, name: str) -> "Job":
        shutil.rmtree(session.scratch / name, ignore_errors=True)
        (session.scratch / name).mkdir()
        return cls(session, session.scratch / name)

    def ingest(self, *arguments: object) -> Run:
        return self.session.ooc("ingest", *arguments, "-o", self.folder / "store")

    def train(self, *flags: object, check: bool = True) -> Run:
        return self.session.ooc("train", self.folder / "store", "-o", self.folder / "model", *flags, check=check)

    def score(self, test: Path) -> float:
        scores = self.session.ooc("eval", self.folder / "model", test).summary
        return next(scores[name] for name in ("chunk_f1", "precision_at_1", "accuracy") if name in scores)

    def sizes(self) -> dict[str, str]:
        """The cells for the store and the state."""
        cells = {}
        for head, name in (("Store", "store"), ("State", ".model.state")):
            cells[head] = size(sum(path.stat().st_size for path in (self.folder / name).rglob("*") if path.is_file()))
        return cells


class ColdRun(NamedTuple):
    seconds: float  # of processor time, for the ingest and the training
    score: float


def cold_run(job: Job, rows: Path, test: Path, *flags: object) -> ColdRun:
    ingesting, training = job.ingest(rows, "--append", *flags), job.train()
    return ColdRun(ingesting.cpu_seconds + training.cpu_seconds, job.score(test))


def run_night(name: str, job: Job, cold: ColdRun, test: Path, *ingest_arguments: object) -> None:
    ingesting, update = job.ingest(*ingest_arguments), job.train("--update")
    cells = {
        "Night": name if update.summary["updated"] else f"{name} (trained afresh)",
        "Cold": seconds(cold.seconds),
        "`ooc-ingest`": seconds(ingesting.cpu_seconds),
        "`ooc-train --update`": seconds(update.cpu_seconds),
        "Cold over night": times(cold.seconds / (ingesting.cpu_seconds + update.cpu_seconds)),
        "Cold score": f"{cold.score:.4f}",
        "Updated score": f"{job.score(test):.4f}",
        "Peak": size(max(ingesting.peak_bytes, update.peak_bytes)),
    }
    job.session.row("night", cells | job.sizes())


def write_kernel_days(table: Path, folder: Path) -> None:
    """Yesterday's dump and today's, and their difference: 1% of the rows are new, 0.1% corrected and 0.1% deleted."""
    names = ("yesterday.tsv", "today.tsv", "changes.tsv", "deleted.txt")
    yesterday, today, changes, deleted = files = [(folder / name).open("wb") for name in names]
    with table.open("rb") as lines, yesterday, today, changes, deleted:
        header = next(lines)
        for file in files[:3]:
            file.write(header)
        for line in lines:
            key, group, label, text = line.split(b"\t", 3)
            lot, other_label = zlib.crc32(key) % 1000, b"mm" if label == b"kernel" else b"kernel"
            if lot >= 10:
                yesterday.write(b"\t".join([key, group, other_label, text]) if lot == 10 else line)
            if lot <= 10:
                changes.write(line)
            (deleted if lot == 11 else today).write(key + b"\n" if lot == 11 else line)


def kernel_night(session: Session) -> None:
    files, (table, test) = session.scratch, kernel_files(session)
    write_kernel_days(table, files)
    cold = cold_run(Job.new(session, "job"), files / "today.tsv", test, *KERNEL_FLAGS)
    job = Job.new(session, "job")
    job.ingest(files / "yesterday.tsv", "--append", *KERNEL_FLAGS)
    job.train("--update")
    synced = Job(session, shutil.copytree(job.folder, files / "synced"))
    changes = files / "changes.tsv", "--append", "--delete", files / "deleted.txt"
    run_night("`kernel`, from the changes", job, cold, test, *changes)
    run_night("`kernel`, from a full dump", synced, cold, test, files / "today.tsv", "--sync")


def flat_night(session: Session) -> None:
    """The cold run is the first night's, which has 1% fewer rows."""
    count = generate.SHAPES["store-5gb"].rows // 100 // (QUICK_SHRINK if session.settings.quick else 1)
    new = session.generated("store-5gb", "--seed", 1, "--rows", count).rename(session.scratch / "new.svm")
    test = session.generated("store-5gb", "--seed", 2, "--rows", count).rename(session.scratch / "test.svm")
    job, rows = Job.new(session, "job"), session.generated("store-5gb")
    cold = cold_run(job, rows, test)
    rows.unlink()
    job.train("--update")  # which keeps the cold run's settings, and leaves a state
    run_night("5 GB of generated rows, 1% new", job, cold, test, new, "--append")


class Month(NamedTuple):
    """A data set that is to arrive a hundredth at a time."""

    name: str
    train: Path
    test: Path
    flags: tuple[object, ...]
    label: int | None  # the column of the labels, in a TSV; None for sequences

    def examples(self) -> tuple[bytes, list[bytes]]:
        """The header, and the rows or sequences."""
        with (gzip.open if self.train.suffix == ".gz" else open)(self.train, "rb") as file:
            if self.label is None:
                return b"", [sequence + b"\n\n" for sequence in file.read().strip().split(b"\n\n")]
            return file.readline(), list(file)


def month_of(session: Session, name: str) -> Month:
    if name == "kernel":
        return Month(name, *kernel_files(session), KERNEL_FLAGS, 2)
    if name == "conll":
        conll = session.data / "conll2000"
        return Month(name, conll / "train.txt.gz", conll / "test.txt.gz", ("--template", conll / "template"), None)
    folder, label, flags = {
        "sections": ("debian", 1, ("--label", "section", "--ignore", "package", "--ignore", "tags")),
        "wordnet": ("wordnet", 0, ()),
        "cooking": ("cooking", 0, ("--label", "labels", "--label-sep", ",")),
    }[name]
    return Month(name, session.data / folder / "train.tsv.gz", session.data / folder / "test.tsv.gz", flags, label)


def in_order_of_labels(examples: list[bytes], column: int | None) -> list[bytes]:
    """With each label's rows together, and the labels in random order. A sequence goes by its rarest tag."""
    if column is not None:
        return sorted(examples, key=lambda row: zlib.crc32(row.split(b"\t")[column].split(b",")[0]))
    tags = [{line.split()[-1] for line in sequence.strip().splitlines()} for sequence in examples]
    counts = Counter(itertools.chain.from_iterable(tags))
    rarest = [min(map(counts.__getitem__, own)) for own in tags]
    return [examples[index] for index in sorted(range(len(examples)), key=lambda index: -rarest[index])]


def export(session: Session, header: bytes, rows: list[bytes]) -> Path:
    with (session.scratch / "export.txt").open("wb") as file:
        file.writelines([header, *rows])
    return session.scratch / "export.txt"


def source_digest() -> str:
    digest = hashlib.sha256()
    for path in sorted([*(ROOT / "ooc").rglob("*.py"), *(ROOT / "ingest").rglob("*.py"), Path(__file__)]):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


def months_cold_run(session: Session, month: Month, header: bytes, examples: list[bytes]) -> ColdRun:
    """It serves both orders, so its result is kept for as long as the source stays the same."""
    kept = session.settings.results / f"{month.name}-{source_digest()}.cold"
    if not kept.exists():
        cold = cold_run(Job.new(session, "job"), export(session, header, examples), month.test, *month.flags)
        kept.write_text(json.dumps(cold))
    return ColdRun(*json.loads(kept.read_text()))


def run_month(session: Session, name: str, by_label: bool) -> None:
    month = month_of(session, name)
    header, examples = month.examples()
    random.Random(0).shuffle(examples)
    nights, first_share = NIGHTS, FIRST_SHARE
    if session.settings.quick:
        nights, first_share = 2, 0.98
        del examples[1000:]
    cold = months_cold_run(session, month, header, examples)
    rows = in_order_of_labels(examples, month.label) if by_label else examples
    first = int(first_share * len(rows))
    cuts = [0, *(first + (len(rows) - first) * night // nights for night in range(nights + 1))]
    job, runs = Job.new(session, "job"), []
    for start, stop in itertools.pairwise(cuts):
        job.ingest(export(session, header, rows[start:stop]), "--append", *month.flags)
        runs.append(job.train("--update", check=False))
        session.save()
        if runs[-1].status != REFUSED:
            runs[-1].checked()
    score = job.score(month.test)
    refused = [str(night) for night, run in enumerate(runs) if run.status == REFUSED]
    afresh = [str(night) for night, run in enumerate(runs) if night and not run.summary.get("updated")]
    cells = {
        "Task": f"`{month.name}`",
        "Order": "By label" if by_label else "Random",
        "Cold score": f"{cold.score:.4f}",
        "After the month": f"{score:.4f}",
        "Difference": f"{score - cold.score:+.4f}",
        "Nights refused": ", ".join(refused) or "None",
        "Nights trained afresh": ", ".join(afresh) or "None",
        "Cold run": seconds(cold.seconds),
        "Usual update": seconds(statistics.median(run.cpu_seconds for run in runs[1:])),
    }
    session.row("month", cells | job.sizes())


def late_append(session: Session) -> None:
    """The first and the last five appends are timed as commands. The others run in this process, to save time."""
    count = 12 if session.settings.quick else APPENDS
    table, part = session.generated("text-200mb", "--rows", 1000 * APPENDS), session.scratch / "part.tsv"
    header, *rows = table.read_bytes().splitlines(keepends=True)
    flags = [str(part), "-o", str(session.scratch / "grown"), "--append", "--ngrams=2"]
    costs = []
    for number in range(count):
        part.write_bytes(b"".join([header, *rows[number::count]]))
        if number < 5 or number >= count - 5:
            costs.append(session.ooc("ingest", *flags).cpu_seconds)
            continue
        with redirect_stdout(StringIO()):
            if status := ingest.main([*flags, "--quiet", "--memory=16GB"]):
                raise RunError(f"append {number + 1} gave exit status {status}")
    early, late = statistics.median(costs[:5]), statistics.mean(costs[5:])
    what = f"Append {count} of generated text, against the first"
    ratio_row(session, what, seconds(early), seconds(late), late / early)


CASES = {
    "night": Case(kernel_night, 4, "a night of `kernel`, from its changes and from a full dump, against a cold run"),
    "night-flat": Case(flat_night, 10, "a night of the generated 5 GB store"),
    "late-append": Case(late_append, 1.5, "the 300th append against the first"),
}
for task, minutes in MONTH_MINUTES.items():
    for order, about in (("random", "in random order"), ("labels", "label by label")):
        CASES[f"month-{task}-{order}"] = Case(
            partial(run_month, name=task, by_label=order == "labels"),
            minutes,
            f"30 nights of 1% of `{task}`, {about}, against a cold run",
        )
