"""The first run, with no kernel cached; and compiling ahead."""

import gzip
import sys
import tempfile
from pathlib import Path
from typing import Any

from tools.bench import tasks
from tools.bench.cases.case import Case
from tools.bench.measure import Run, RunError
from tools.bench.session import Session
from tools.bench.wording import seconds, size

ONE_CORE: dict[str, Any] = {"threads": 1, "memory": "512MB"}
TWO_CORES: dict[str, Any] = {"threads": 2, "memory": "2GB"}
Job = tuple[list[object], list[object]]  # the arguments of ooc-ingest, and ooc-train's flags


def jobs(session: Session) -> dict[str, Job]:
    with gzip.open(session.data / "banking77" / "train.tsv.gz", "rt", encoding="utf-8") as file:
        header, *rows = file
    (table := session.scratch / "table.tsv").write_text("".join([header, *rows[::5]]), "utf-8")
    return {
        "A chain, on a sample of `conll`": ([session.sample(tasks.CONLL), *tasks.CONLL.ingest_flags(session.data)], []),
        "Text, on a fifth of `banking77`": ([table], []),
    }


def ingest_and_train(side: Session, job: Job, cache: str, limits: dict[str, Any]) -> list[Run]:
    options: dict[str, Any] = limits | {"env": {"NUMBA_CACHE_DIR": cache}}
    folder = Path(tempfile.mkdtemp(dir=side.scratch))
    ingested = side.ooc("ingest", *job[0], "-o", folder / "store", **options)
    return [ingested, side.ooc("train", folder / "store", "-o", folder / "model", *job[1], **options)]


def total_seconds(runs: list[Run]) -> float:
    return sum(run.seconds for run in runs)


def time_and_peak(runs: list[Run]) -> str:
    return f"{seconds(total_seconds(runs))}, {size(max(run.peak_bytes for run in runs))}"


def first_run(session: Session) -> None:
    for name, job in jobs(session).items():
        cells = {"Ingest and training": name}
        for head, limits in (("One thread, 512MB", ONE_CORE), ("Two threads, 2GB", TWO_CORES)):
            cache = tempfile.mkdtemp(dir=session.scratch)
            cells[head] = time_and_peak(ingest_and_train(session, job, cache, limits))
        session.row("first-run", cells | {"Later runs": time_and_peak(ingest_and_train(session, job, cache, ONE_CORE))})


def compile_ahead(session: Session) -> None:
    cache = tempfile.mkdtemp(dir=session.scratch)
    flags = ["--json", "--threads", TWO_CORES["threads"], "--memory", TWO_CORES["memory"]]
    run = session.run(sys.executable, "-m", "ooc.compile", *flags, env={"NUMBA_CACHE_DIR": cache})
    for name, job in jobs(session).items():
        if any("Compiling" in later.errors for later in ingest_and_train(session, job, cache, ONE_CORE)):
            raise RunError(f"{name}: a command compiled after python -m ooc.compile")
    cells = {"Command": "`python -m ooc.compile`, two threads", "Kernels": str(run.summary["compiled"])}
    cells |= {"Time": seconds(run.seconds), "Processor time": seconds(run.cpu_seconds), "Peak": size(run.peak_bytes)}
    session.row("compile", cells)


CASES = {
    "first-run": Case(first_run, 2, "ingest and training with nothing cached", alone=True),
    "compile": Case(compile_ahead, 2, "python -m ooc.compile, with nothing cached", alone=True),
}
