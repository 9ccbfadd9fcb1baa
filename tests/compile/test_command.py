"""tools/check runs the whole command, and the fixture `late_kernels` then holds every other test to its promise."""

import json

import ooc
from ooc.compile import command
from ooc.compile.problems import PROBLEMS
from ooc_ingest.base import jit
from ooc_ingest.store import kernels
from tools import kernel_coverage


def test_processes_share_the_problems_and_what_none_reached_is_named(monkeypatch, capsys):
    started, start = [], command.start_compiler
    monkeypatch.setattr(command, "start_compiler", lambda *words: started.append(start(*words)) or started[-1])
    monkeypatch.setattr(command, "PROBLEMS", {"dual float32": PROBLEMS["dual float32"][:2]})
    monkeypatch.setattr(command, "_PROBLEM_BYTES", 1 << 40)  # so that each process is replaced after one problem
    assert command.main(["--json", "--memory", "2GB"]) == 0
    printed = capsys.readouterr()
    unreached = kernel_coverage.unreached(json.loads(printed.out)["kernels"])
    assert "ooc_ingest.formats.lines.vw._parse" in unreached
    assert "ooc_ingest.formats.lines.conll._classify" not in unreached
    assert "ooc_ingest.formats.lines.conll._split" not in unreached  # which only a kernel calls
    assert [process.poll() for process in started] == [0, 0]


def test_a_failed_problem_and_a_small_budget_are_errors(monkeypatch, capsys):
    monkeypatch.setattr(command, "PROBLEMS", {"unknown to the worker": [None]})
    assert command.main(["--memory", "2GB"]) == 1
    assert "unknown to the worker" in capsys.readouterr().err
    assert command.main(["--memory", "256MB"]) != 0
    assert "Use --memory" in capsys.readouterr().err


def test_a_kernel_that_the_api_compiles_is_noticed(tmp_path, late_kernels):
    def mix():
        pass

    mix.__module__ = kernels.__name__

    def rows():
        jit.inlined(mix)()
        yield {"x": 1}

    ooc.ingest(rows(), tmp_path / "second", labels=["a"])
    assert "ooc_ingest.store.kernels.mix" in late_kernels
    late_kernels.remove("ooc_ingest.store.kernels.mix")
