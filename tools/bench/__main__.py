"""Measure ooc beside its peers, then write the tables and plots.

    tools/benchmark --list            the cases, and the minutes that each takes
    tools/benchmark                   every case, then the tables and plots
    tools/benchmark ocr 'figure-*'    some cases; each replaces only its own result
    tools/benchmark --render          the tables and plots, from the results that exist

A page under docs/ gets a table between the lines `<!-- table: NAME -->` and `<!-- end -->`. All the tables and plots go
beside the results. Cases not marked "alone" use one core, so two commands may run at once.
"""

import argparse
import os
import platform
import re
import signal
import sys
import tempfile
import time
import traceback
from fnmatch import filter as matching
from pathlib import Path

import psutil

from tools.bench.cases import CASES
from tools.bench.measure import ROOT
from tools.bench.render import render
from tools.bench.session import Session, Settings


def machine() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    hardware = f"{named[1] if named else platform.machine()}, {os.cpu_count()} cores"
    memory = f"{psutil.virtual_memory().total / 2**30:.0f} GB"
    return f"{hardware}, {memory}, {platform.system()}, Python {platform.python_version()}"


def run_case(name: str, settings: Settings) -> bool:
    print(name, flush=True)
    started = time.perf_counter()
    with tempfile.TemporaryDirectory(prefix=f"scratch-{name}-", dir=settings.work) as scratch:
        session = Session(settings, Path(scratch), settings.results / f"{name}.json")
        session.record["machine"] = machine()
        try:
            CASES[name].run(session)
        except Exception:  # One case's failure must not cost the hours of those after it.
            print(f"{name} failed:\n{traceback.format_exc()}", file=sys.stderr, flush=True)
            return False
    print(f"  took {(time.perf_counter() - started) / 60:.1f} minutes", flush=True)
    return True


def make_parser() -> argparse.ArgumentParser:
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    data = Path(os.environ.get("OOC_DATA") or ROOT.parent / "shared" / "data")
    parser = argparse.ArgumentParser("tools/benchmark", None, __doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", help="names or patterns; default: all")
    parser.add_argument("--list", action="store_true", help="list the cases and stop")
    parser.add_argument("--render", action="store_true", help="write the tables and plots, after any cases named")
    parser.add_argument("--quick", action="store_true", help="try the cases on tiny data; results are kept apart")
    limit = "for each peer, baseline and generated problem\n(a peer's default: a multiple of ooc's time, 60 at least)"
    parser.add_argument("--limit", type=float, metavar="SECONDS", help=limit)
    parser.add_argument(
        "--data", type=Path, default=data, help="the reference data (default: $OOC_DATA or ../shared/data)"
    )
    work = "for the peers' environments, scratch files and results\n(default: ooc-benchmark in your cache folder)"
    parser.add_argument("--work", type=Path, default=cache / "ooc-benchmark", help=work)
    return parser


def main(argv: list[str] | None = None) -> int:
    parser = make_parser()
    options = parser.parse_args(argv)
    if unknown := [pattern for pattern in options.cases if not matching(CASES, pattern)]:
        parser.error(f"no case is called {unknown[0]}; --list shows them")
    names = list(dict.fromkeys(name for pattern in options.cases or ["*"] for name in matching(CASES, pattern)))
    if options.list:
        for name in names:
            print(f"{name:23} {CASES[name].minutes:4g} min  {CASES[name].about}{' (alone)' * CASES[name].alone}")
        return 0
    names = [] if options.render and not options.cases else names
    settings = Settings(options.work.resolve(), options.data.resolve(), options.quick, options.limit)
    if names and not settings.data.is_dir():
        parser.error(f"there is no reference data at {settings.data}; name its folder with --data")
    settings.results.mkdir(parents=True, exist_ok=True)
    failed = [name for name in names if not run_case(name, settings)]
    if options.render or not options.cases:
        print(f"tables: {render(settings, list(CASES), None if settings.quick else ROOT / 'docs')}")
    if failed:
        print(f"failed: {' '.join(failed)}", file=sys.stderr)
    return 1 if failed else 0


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that children end and scratch files go
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(130)
