"""The costs of a store that grows every night, and how close a month of updates stays to a cold run."""

import gzip
import itertools
import random
import shutil
import statistics
import zlib
from collections import Counter
from collections.abc import Iterable
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path
from typing import NamedTuple

from ooc.cli import ingest
from tools.bench import tasks
from tools.bench.cases.case import Case
from tools.bench.cases.huge import KERNEL_FLAGS, kernel_files
from tools.bench.cases.scale import ratio_row
from tools.bench.measure import Curve, Run, RunError
from tools.bench.session import Session
from tools.bench.wording import distance, seconds, size, speedup, time_to, times

BATCHES = 100
NEW_EVERY = 21  # One row in 21 is new: 5% more than there were.
WARM_GOAL = 1e-4
APPENDS, NIGHTS, FIRST_SHARE = 300, 30, 0.7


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

    @property
    def state_bytes(self) -> int:
        return sum(path.stat().st_size for path in (self.folder / ".model.state").rglob("*") if path.is_file())


def report_night(name: str, job: Job, cold: Iterable[Run], taking: Run, update: Run) -> None:
    cold_seconds, night = sum(run.cpu_seconds for run in cold), taking.cpu_seconds + update.cpu_seconds
    cells = {"Night": name, "Cold": seconds(cold_seconds), "`ooc-ingest`": seconds(taking.cpu_seconds)}
    cells |= {"`ooc-train --update`": seconds(update.cpu_seconds), "Cold over night": times(cold_seconds / night)}
    cells |= {"Peak": size(max(taking.peak_bytes, update.peak_bytes))}
    job.session.row("night", cells | {"Store": size(taking.summary["store_bytes"]), "State": size(job.state_bytes)})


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
    files = session.scratch
    write_kernel_days(kernel_files(session)[0], files)
    cold = Job.new(session, "cold")
    cold_runs = cold.ingest(files / "today.tsv", *KERNEL_FLAGS), cold.train()
    job = Job.new(session, "cold")
    job.ingest(files / "yesterday.tsv", "--append", *KERNEL_FLAGS)
    job.train("--update")
    synced = Job(session, shutil.copytree(job.folder, files / "synced"))
    taking = job.ingest(files / "changes.tsv", "--append", "--delete", files / "deleted.txt")
    report_night("`kernel`, from the changes", job, cold_runs, taking, job.train("--update"))
    taking = synced.ingest(files / "today.tsv", "--sync")
    report_night("`kernel`, from a full dump", synced, cold_runs, taking, synced.train("--update"))


def flat_night(session: Session) -> None:
    """The cold run is the first night's, which has 1% fewer rows."""
    new = session.generated("store-5gb", "--seed", 1, "--rows", 42_000).rename(session.scratch / "new.svm")
    job, rows = Job.new(session, "flat"), session.generated("store-5gb")
    taking = job.ingest(rows, "--append")
    rows.unlink()
    cold_runs = taking, job.train()
    (job.folder / "model").unlink()
    job.train("--update")  # which leaves the state
    taking = job.ingest(new, "--append")
    report_night("5 GB of generated rows, 1% new", job, cold_runs, taking, job.train("--update"))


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


def small_months(data: Path) -> list[Month]:
    def table(name: str, folder: str, label: int, *flags: object) -> Month:
        return Month(name, data / folder / "train.tsv.gz", data / folder / "test.tsv.gz", flags, label)

    conll = data / "conll2000"
    return [
        table("sections", "debian", 1, "--label", "section", "--ignore", "package", "--ignore", "tags"),
        table("wordnet", "wordnet", 0),
        table("cooking", "cooking", 0, "--label", "labels", "--label-sep", ","),
        Month("conll", conll / "train.txt.gz", conll / "test.txt.gz", ("--template", conll / "template"), None),
    ]


def in_order_of_labels(examples: list[bytes], column: int | None) -> list[bytes]:
    """With each label's rows together, and the labels in random order. A sequence goes by its rarest tag."""
    if column is not None:
        return sorted(examples, key=lambda row: zlib.crc32(row.split(b"\t")[column].split(b",")[0]))
    tags = [{line.split()[-1] for line in sequence.strip().splitlines()} for sequence in examples]
    counts = Counter(itertools.chain.from_iterable(tags))
    rarest = [min(map(counts.__getitem__, own)) for own in tags]
    return [examples[index] for index in sorted(range(len(examples)), key=lambda index: -rarest[index])]


def run_month(session: Session, month: Month) -> None:
    header, examples = month.examples()
    random.Random(0).shuffle(examples)
    if session.settings.quick:
        del examples[1000:]
    nights = 2 if session.settings.quick else NIGHTS

    def export(rows: list[bytes]) -> Path:
        with (session.scratch / "export.txt").open("wb") as file:
            file.writelines([header, *rows])
        return session.scratch / "export.txt"

    cold = Job.new(session, "cold")
    cold.ingest(export(examples), "--append", *month.flags)
    cold_run, cold_score = cold.train(), cold.score(month.test)
    first = int(FIRST_SHARE * len(examples))
    cuts = [0, *(first + (len(examples) - first) * night // nights for night in range(nights + 1))]
    for order, rows in (("Random", examples), ("By label", in_order_of_labels(examples, month.label))):
        job, runs = Job.new(session, "month"), []
        for start, stop in itertools.pairwise(cuts):
            job.ingest(export(rows[start:stop]), "--append", *month.flags)
            runs.append(job.train("--update", check=False))
            if runs[-1].status not in (0, 3):
                runs[-1].checked()
        usual = statistics.median(run.cpu_seconds for run in runs[1:])
        cells = {"Task": f"`{month.name}`", "Order": order, "Cold run": f"{cold_score:.4f}"}
        cells |= {
            "After the month": f"{job.score(month.test):.4f}",
            "Refused": str(sum(run.status == 3 for run in runs)),
        }
        cells |= {"Trained afresh": str(sum(not run.summary["updated"] for run in runs[1:]))}
        session.row("month", cells | {"Cold training": seconds(cold_run.cpu_seconds), "Usual update": seconds(usual)})


def months(session: Session) -> None:
    for month in small_months(session.data):
        run_month(session, month)


def kernel_month(session: Session) -> None:
    run_month(session, Month("kernel", *kernel_files(session), KERNEL_FLAGS, 2))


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
    "night-flat": Case(flat_night, 15, "a night of the generated 5 GB store"),
    "month": Case(months, 15, "30 nights of 1% against a cold run, in random order and label by label"),
    "month-kernel": Case(kernel_month, 12, "the same for `kernel`"),
    "late-append": Case(late_append, 1.5, "the 300th append against the first"),
}
