"""The command: it deals the problems out to processes, and itself loads no kernel."""

from __future__ import annotations

import argparse
import contextlib
import itertools
import json
import queue
import subprocess
import tempfile
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any

from ooc.cli.common import command_parser, run_command
from ooc.compile.problems import PROBLEMS
from ooc.runtime import start_compiler
from ooc_ingest.base import clock
from ooc_ingest.base.budget import LEAST_PROCESS, Budget
from ooc_ingest.base.console import Console, format_duration
from ooc_ingest.base.errors import OocError
from ooc_ingest.base.sizes import MB

_MOST_PROCESSES = 8  # more would only wait for each other's kernels
_PROBLEM_BYTES = 112 * MB  # that one problem may add to its process

_DESCRIPTION = """\
Compile every kernel for this processor, so that no later command has to. This is for an
image or an install script: otherwise each command compiles what it needs, once.

The kernels are kept in NUMBA_CACHE_DIR if that is set, else beside the package, else in
the user's cache folder."""


def main(argv: Sequence[str] | None = None) -> int:
    parser = command_parser("compile", "", _DESCRIPTION)
    parser.usage = "python -m ooc.compile [options]"
    return run_command(parser, _compile, argv, compiles=False)


def _compile(args: argparse.Namespace, console: Console) -> None:
    began, budget = clock.now(), Budget(args.memory)
    if (left := budget.left()) < LEAST_PROCESS:
        raise budget.refusal(LEAST_PROCESS - left, "to compile")
    count = min(args.threads, left // LEAST_PROCESS, _MOST_PROCESSES)
    groups = [[{"group": name, "number": at} for at in range(len(group))] for name, group in PROBLEMS.items()]
    compiled, used = 0, set()
    with (
        tempfile.TemporaryDirectory(prefix="ooc-compile-", ignore_cleanup_errors=True) as folder,
        contextlib.closing(_Processes(folder, left // count - _PROBLEM_BYTES)) as processes,
    ):
        for done, answer in enumerate(processes.run(groups, count), 1):
            compiled += answer["compiled"]
            used.update(answer["used"])
            # The first problems take far longer than the rest, so a time left would mislead.
            console.update("Compiling", compiled, None, "kernels", f"problem {done} of {sum(map(len, groups))}")
    seconds = clock.now() - began
    summary = (
        f"Compiled {compiled} kernels in {format_duration(seconds)}." if compiled else "Nothing was left to compile."
    )
    console.result({"compiled": compiled, "kernels": sorted(used), "seconds": seconds}, [summary])


class _Processes:
    """Each takes a request and gives an answer, as lines of JSON. One that has grown past `most_bytes` is replaced."""

    def __init__(self, folder: str, most_bytes: int) -> None:
        self._folder, self._most_bytes = folder, most_bytes
        self._started: list[subprocess.Popen[str]] = []
        self._threads: list[threading.Thread] = []
        self._lock, self._closed = threading.Lock(), False

    def run(self, groups: Sequence[Sequence[object]], count: int) -> Iterator[dict[str, Any]]:
        """A group's requests are made in turn, and `count` groups side by side."""
        waiting, answers = deque(groups), queue.Queue[dict[str, Any]]()
        self._threads = [threading.Thread(target=self._serve, args=(waiting, answers)) for _ in range(count)]
        for thread in self._threads:
            thread.start()
        for _ in range(sum(map(len, groups))):
            answer = None
            while answer is None:
                with contextlib.suppress(queue.Empty):
                    answer = answers.get(timeout=0.2)  # on Windows, Ctrl-C can't end a wait
            if "error" in answer:
                raise OocError(f"compiling failed. {answer['error']}")
            yield answer
        for thread in self._threads:
            thread.join()

    def _serve(self, waiting: deque[Sequence[object]], answers: queue.Queue[dict[str, Any]]) -> None:
        requests = _taken_from(waiting)
        try:
            for first in requests:
                with self._lock:
                    if self._closed:
                        return
                    self._started.append(process := start_compiler("ooc.compile.worker", self._folder))
                with process:
                    for request in itertools.chain([first], requests):
                        answers.put(answer := _ask(process, request))
                        if answer["resident_bytes"] > self._most_bytes:
                            break
        except (OSError, ValueError) as error:
            answers.put({"error": f"A process ended without an answer ({error})."})

    def close(self) -> None:
        with self._lock:
            self._closed = True
            for process in self._started:
                process.kill()
        for thread in self._threads:
            thread.join()


def _taken_from(waiting: deque[Sequence[object]]) -> Iterator[object]:
    with contextlib.suppress(IndexError):
        while True:
            yield from waiting.popleft()


def _ask(process: subprocess.Popen[str], request: object) -> dict[str, Any]:
    assert process.stdin is not None and process.stdout is not None
    print(json.dumps(request), file=process.stdin, flush=True)
    if not (line := process.stdout.readline()):
        raise OSError(f"exit status {process.wait()}")
    return json.loads(line)
