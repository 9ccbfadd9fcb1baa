"""An earlier commit of ooc as a peer."""

import subprocess
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from tools.bench.measure import ROOT
from tools.bench.session import Session

RELEASE = "2d55d4a"
Result = TypeVar("Result")


def released(session: Session, commit: str = RELEASE) -> Session:
    """A session whose commands are that commit's. It has its own scratch folder, and adds to the same record."""
    source, scratch = session.settings.work / f"ooc-{commit}", session.scratch / commit
    if not source.exists():
        archive = subprocess.check_output(["git", "archive", commit, "ooc", "ingest"], cwd=ROOT)
        draft = Path(tempfile.mkdtemp(dir=source.parent))
        subprocess.run(["tar", "-x"], input=archive, cwd=draft, check=True)
        draft.rename(source)
    scratch.mkdir(exist_ok=True)
    return replace(session, scratch=scratch, source=source)


def side_by_side(job: Callable[[Session], Result], *sessions: Session) -> list[Result]:
    """Run a job in each session at the same moment, so that a shared machine's noise falls on all alike."""
    with ThreadPoolExecutor(len(sessions)) as pool:
        return list(pool.map(job, sessions))
