import json
import subprocess
import sys

import numpy as np
import psutil
import pytest

from tests.tools.small import small_problem
from tools.bench import judge
from tools.bench.__main__ import main
from tools.bench.cases import CASES
from tools.bench.cases.scale import pages
from tools.bench.measure import Curve, RunError
from tools.bench.race import export, race
from tools.bench.render import refreshed, tables
from tools.bench.session import Session, Settings
from tools.bench.watch import sample_tree
from tools.bench.wording import speedup, time_to

MB = 1 << 20


@pytest.fixture
def session(tmp_path):
    return Session(Settings(tmp_path, tmp_path), tmp_path, tmp_path / "case.json")


def curve(*points):
    return Curve("solver", 100.0, [{"seconds": seconds, "objective": objective} for seconds, objective in points])


def test_the_peak_is_the_commands_own_and_not_the_benchmarks(session):
    ballast = np.ones(200 * MB, np.uint8)
    peak = session.run(sys.executable, "-c", f"block = b'x' * {80 * MB}").peak_bytes
    assert 80 * MB < peak < 120 * MB < ballast.nbytes


def test_the_peak_adds_up_a_commands_children():
    hold = f"block = b'x' * {60 * MB}; print(flush=True); input()"
    parent = f"import subprocess, sys; block = b'x' * {60 * MB}; subprocess.run([sys.executable, '-c', {hold!r}])"

    class Sums(list):
        def append(self, total):
            super().append(total)
            raise StopIteration

    sums = Sums()
    with subprocess.Popen([sys.executable, "-c", parent], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as command:
        command.stdout.readline()
        with pytest.raises(StopIteration):
            sample_tree(psutil.Process(command.pid), sums)
        command.stdin.write(b"\n")
    assert sums[0] > 120 * MB


def test_a_failed_command_is_an_error_with_its_message(session):
    with pytest.raises(RunError, match=r"exited with 1:\nno good"):
        session.run(sys.executable, "-c", "raise SystemExit('no good')")


def peer(session, problem, body):
    script = (
        f"import numpy as np\nfrom tools.bench.peers.protocol import report\nzeros = np.zeros({problem.shape})\n{body}"
    )
    return [sys.executable, "-c", script, export(problem, session.scratch / "problem.npz")]


@pytest.mark.parametrize(("share_of_zero_objective", "seconds"), [(1.0, [1]), (0.5, [1, 2, 3])])
def test_a_peer_is_stopped_at_the_goal_or_the_limit(session, tmp_path, share_of_zero_objective, seconds):
    problem = small_problem(tmp_path, "softmax")
    theirs = Curve("peer", share_of_zero_objective * judge.objective(problem, np.zeros(problem.shape)))
    command = peer(session, problem, "for second in range(1, 9): report(zeros, seconds=second)")
    race(session, command, problem, theirs, goal=1e-3, limit=3)
    assert [point["seconds"] for point in theirs.points] == seconds


def test_a_peer_that_minimises_something_else_is_caught(session, tmp_path):
    problem = small_problem(tmp_path, "softmax")
    with pytest.raises(RunError, match="the judge finds"):
        race(session, peer(session, problem, "report(zeros, objective=1.0)"), problem, curve(), goal=1e-3, limit=3)


def test_a_ratio_is_exact_a_lower_bound_or_missing():
    fast, slow, stuck = curve((1, 110), (2, 100.01)), curve((5, 101), (30, 100.05)), curve((5, 103), (40, 102))
    assert speedup(fast, slow, 1e-3) == ("15x", 15)
    assert speedup(fast, stuck, 1e-3) == ("more than 20x", 20)
    assert speedup(stuck, fast, 1e-3) == ("not reached", 0)
    assert time_to(stuck, 1e-3) == "more than 40 s (at 2e-2)"


def test_pages_are_counted_once():
    assert pages(np.array([0, 5, 1 << 20]), np.array([3, 9, (1 << 20) + 1])) == 2


def test_recorded_rows_replace_only_their_own_marked_table(session):
    session.record["machine"] = "a laptop"
    session.row("peers", {"Task": "a|b"})
    session.row("peers", {"Task": "c", "Note": "slow"})
    kept = "<!-- table: other -->\nold\n<!-- end -->\n"
    page = refreshed(
        f"{kept}text\n<!-- table: peers -->\nold\n<!-- end -->", tables([json.loads(session.record_path.read_text())])
    )
    table = "| Task | Note |\n| --- | --- |\n| a\\|b |  |\n| c | slow |\n"
    assert page == f"{kept}text\n<!-- table: peers -->\n{table}<!-- end -->"


def test_cases_are_chosen_by_pattern_and_unknown_ones_refused(capsys):
    assert main(["--list", "figure-*"]) == 0
    listed = [line.split()[0] for line in capsys.readouterr().out.splitlines()]
    assert listed == [name for name in CASES if name.startswith("figure-")]
    with pytest.raises(SystemExit, match="2"):
        main(["no-such-case"])
