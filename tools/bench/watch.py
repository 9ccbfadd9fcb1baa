"""Run a command and measure it from outside: python -m tools.bench.watch REPORT.json COMMAND...

This is a small process of its own because Linux counts the parent's memory at the fork in a child's peak.
The peak is the larger of the kernel's exact figure for one process and the sampled sum over the process tree.
"""

import json
import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

import psutil

SAMPLE_SECONDS = 0.05
SAMPLES_A_LISTING = 10  # Listing the children reads all of /proc, which would slow the command.


def sample_tree(root: psutil.Process, sums: list[int]) -> None:
    with suppress(psutil.Error):
        while True:
            tree = [root, *root.children(recursive=True)]
            for _ in range(SAMPLES_A_LISTING):
                time.sleep(SAMPLE_SECONDS)
                with suppress(psutil.Error):
                    sums.append(sum(process.memory_info().rss for process in tree))


def main(report: str, *command: str) -> None:
    started, sums = time.perf_counter(), [0]
    child = subprocess.Popen(command)
    for stop in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop, lambda *_: child.terminate())
    threading.Thread(target=sample_tree, args=(psutil.Process(child.pid), sums), daemon=True).start()
    _, status, usage = os.wait4(child.pid, 0)
    measures = {
        "status": os.waitstatus_to_exitcode(status),
        "seconds": time.perf_counter() - started,
        "cpu_seconds": usage.ru_utime + usage.ru_stime,
        "written_bytes": usage.ru_oublock * 512,
        "peak_bytes": max(*sums, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)),
    }
    Path(report).write_text(json.dumps(measures))


if __name__ == "__main__":
    main(*sys.argv[1:])
