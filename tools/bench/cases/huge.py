"""Huge text, from the file to a model with no feature flags: beside PECOS and Vowpal Wabbit, and as it grows."""

import contextlib
import os
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from tools.bench import corpus
from tools.bench.cases.case import Case
from tools.bench.cases.streaming import vw
from tools.bench.measure import Run, RunError
from tools.bench.race import peer_command
from tools.bench.session import Session
from tools.bench.wording import seconds, size, times

KERNEL_FLAGS = ("--label-path", "/", "--key", "id", "--split-by", "file")
PREDICTION_BUDGET = "256MB"
EVICTION_SECONDS = 0.25


class Job(NamedTuple):
    """One ingest and one training."""

    ingest: Run
    train: Run
    model: Path

    @property
    def cpu_seconds(self) -> float:
        return self.ingest.cpu_seconds + self.train.cpu_seconds

    @property
    def seconds(self) -> float:
        return self.ingest.seconds + self.train.seconds

    @property
    def peak_bytes(self) -> int:
        return max(self.ingest.peak_bytes, self.train.peak_bytes)


def kernel_files(session: Session) -> tuple[Path, Path]:
    """The training and the test file, made once."""
    folder = session.settings.work / "kernel"
    if not folder.exists():
        archives = [*session.data.glob("linux-source-*.tar.xz"), *Path("/usr/src").glob("linux-source-*.tar.xz")]
        if not archives:
            raise RunError(f"install Debian's linux-source-6.1, or put its archive in {session.data}")
        corpus.write_corpus(archives[0], session.scratch / "corpus")
        (session.scratch / "corpus").rename(folder)
    if session.settings.quick:
        return corpus.write_share(folder / "train.tsv", session.scratch / "quick.tsv", 0.005), folder / "test.tsv"
    return folder / "train.tsv", folder / "test.tsv"


def file_to_model(session: Session, table: Path, *flags: object, threads: int = 1) -> Job:
    store, model = session.scratch / "job" / "store", session.scratch / "job" / "model"
    store.parent.mkdir(exist_ok=True)
    model.unlink(missing_ok=True)
    ingest = session.ooc("ingest", table, "-o", store, "--overwrite", *flags, threads=threads)
    return Job(ingest, session.ooc("train", store, "-o", model, threads=threads), model)


def report(session: Session, task: str, trainer: str, accuracy: float, cost: float, peak: int, model: int) -> None:
    cells = {"Task": f"`{task}`", "Trainer": trainer, "Accuracy": f"{accuracy:.3f}", "File to model": seconds(cost)}
    session.row("huge", cells | {"Peak": size(peak), "Model": size(model)})


def report_ooc(session: Session, task: str, table: Path, job: Job, test: Path) -> None:
    scored = session.ooc("eval", job.model, test, memory=PREDICTION_BUDGET)
    accuracy = scored.summary["accuracy"]
    report(session, task, "ooc", accuracy, job.cpu_seconds, job.peak_bytes, job.model.stat().st_size)
    cells = {"Task": f"`{task}`", "Input": size(table.stat().st_size), "Store": size(job.ingest.summary["store_bytes"])}
    cells |= {"`ooc-ingest`": seconds(job.ingest.cpu_seconds), "`ooc-train`": seconds(job.train.cpu_seconds)}
    cells |= {"Training writes": size(job.train.written_bytes), "Printed score": f"{job.train.summary['score']:.3f}"}
    session.row("huge-costs", cells | {"Testing": f"{seconds(scored.cpu_seconds)}, {size(scored.peak_bytes)}"})


def kernel(session: Session) -> None:
    table, test = kernel_files(session)
    report_ooc(session, "kernel", table, file_to_model(session, table, *KERNEL_FLAGS), test)


def against_pecos(session: Session) -> None:
    table, test = kernel_files(session)
    peer, folder = peer_command(session, "pecos", "xr_linear"), session.scratch / "pecos"
    trained = session.run(*peer, "train", table, folder)
    scored = session.run(*peer, "test", test, folder)
    model_bytes = sum(path.stat().st_size for path in folder.rglob("*"))
    cost, accuracy = trained.summary["seconds"], scored.summary["accuracy"]
    report(session, "kernel", "PECOS XR-Linear", accuracy, cost, trained.peak_bytes, model_bytes)
    testing = f"{seconds(scored.cpu_seconds)}, {size(scored.peak_bytes)}"
    session.row("huge-costs", {"Task": "`kernel`, by PECOS", "Testing": testing})


def as_vw(table: Path, labels: dict[str, int]) -> Path:
    with table.open() as lines, table.with_suffix(".vw").open("w") as output:
        next(lines)
        for label, _, text in (line.partition("\t") for line in lines):
            output.write(f"{labels.setdefault(label, len(labels) + 1)} | {text}")
    return table.with_suffix(".vw")


def against_vw(session: Session) -> None:
    """Its one pass is untuned, and the time to rewrite the file in its format is not counted."""
    test = session.generated("text-200mb", "--seed", 1, "--rows", 20_000).rename(session.scratch / "test.tsv")
    table = session.generated("text-200mb")
    report_ooc(session, "text-200mb", table, file_to_model(session, table), test)
    labels: dict[str, int] = {}
    training, testing = as_vw(table, labels), as_vw(test, labels)
    model, answers = session.scratch / "model.vw", session.scratch / "answers"
    run = vw(session, "-d", training, "-f", model, "--oaa", len(labels), "--ngram", 2, "-b", 24)
    vw(session, "-d", testing, "-i", model, "-t", "-p", answers)
    truth = [line.partition(" ")[0] for line in testing.read_text().splitlines()]
    accuracy = sum(map(str.__eq__, truth, answers.read_text().split())) / len(truth)
    report(session, "text-200mb", "Vowpal Wabbit", accuracy, run.cpu_seconds, run.peak_bytes, model.stat().st_size)


@contextlib.contextmanager
def without_page_cache(folder: Path) -> Iterator[None]:
    """Keep dropping the folder's files from the page cache, as a machine with no memory to spare would."""
    done = threading.Event()

    def evict() -> None:
        while not done.wait(EVICTION_SECONDS):
            for path in (Path(place, name) for place, _, names in os.walk(folder) for name in names):
                with contextlib.suppress(OSError), path.open("rb") as file:
                    os.fdatasync(file)
                    os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    thread = threading.Thread(target=evict)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def scaling(session: Session) -> None:
    """On the clock, since these are about waiting for a disk or for a thread."""

    def compare(name: str, base: float, measured: float, ratio: float) -> None:
        cells = {"`kernel`": name, "Base": seconds(base), "Measured": seconds(measured), "Ratio": times(ratio)}
        session.row("huge-scaling", cells)

    table, _ = kernel_files(session)
    tenth = file_to_model(session, corpus.write_share(table, session.scratch / "tenth.tsv", 0.1), *KERNEL_FLAGS)
    whole = file_to_model(session, table, *KERNEL_FLAGS)
    compare("All of it, against a tenth", tenth.seconds, whole.seconds, whole.seconds / tenth.seconds)
    with without_page_cache(session.scratch / "job"):
        cold = file_to_model(session, table, *KERNEL_FLAGS)
    compare("With no page cache", whole.seconds, cold.seconds, cold.seconds / whole.seconds)
    both = file_to_model(session, table, *KERNEL_FLAGS, threads=2)
    for name, one, two in (("ingest", whole.ingest, both.ingest), ("train", whole.train, both.train)):
        compare(f"`ooc-{name}` on two threads", one.seconds, two.seconds, one.seconds / two.seconds)


CASES = {
    "kernel": Case(kernel, 1.5, "750 MB of Linux's source, from the file to a model"),
    "kernel-pecos": Case(against_pecos, 8, "the same by PECOS XR-Linear; needs 6 GB"),
    "kernel-scaling": Case(scaling, 5, "against a tenth of it, with no page cache, and on two threads", alone=True),
    "text-200mb": Case(against_vw, 1.5, "200 MB of generated text, against Vowpal Wabbit's one pass"),
}
