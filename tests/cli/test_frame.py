import codecs
import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time

import numpy as np
import pytest

from ooc import __version__, runtime
from ooc.cli.common import _converter, command_parser, parse_arguments, run_command
from ooc_ingest.base import errors
from ooc_ingest.base.console import Console, table, to_json
from ooc_ingest.base.option import COUNT_OR_ZERO
from ooc_ingest.base.sizes import GB, MB

CONFIG = """\
# réglages
[ingest]
inputs = ["a.csv", "b.csv"]
output = "störe"
text = "title"
skip_bad = 3
memory = "1.5GiB"
append = true

[train]
l1 = 2
"""


def parser():
    parser = command_parser("ingest", "INPUT... -o STORE", "A command like the real ones.")
    parser.add_argument("inputs", nargs="+", metavar="INPUT")
    parser.add_argument("-o", "--output", required=True, metavar="STORE")
    parser.add_argument("--text", action="append", default=[])
    parser.add_argument("--skip-bad", type=_converter(COUNT_OR_ZERO), default=7)
    parser.add_argument("--values", choices=["raw", "log"], default="raw")
    rivals = parser.add_mutually_exclusive_group()
    rivals.add_argument("--append", action="store_true")
    rivals.add_argument("--overwrite", action="store_true")
    return parser


def run(action, *words):
    return run_command(parser(), action, words or ["in", "-o", "out"])


@pytest.mark.parametrize(
    "saved",
    [
        CONFIG.encode(),
        CONFIG.rstrip().encode(),
        codecs.BOM_UTF8 + CONFIG.replace("\n", "\r\n").encode(),
        CONFIG.replace("\n", "\r").encode(),
        CONFIG.replace(" = ", "\t=   ").encode("utf-16"),
        b"\xfe\xff" + CONFIG.encode("utf-16-be"),
        CONFIG.encode().replace("é".encode(), b"\xe9"),
    ],
    ids=["clean", "no last newline", "BOM and CRLF", "CR", "UTF-16", "UTF-16 unmarked", "code page in a comment"],
)
def test_config_as_people_save_it(tmp_path, saved):
    (tmp_path / "c.toml").write_bytes(saved)
    args = parse_arguments(parser(), ["--config", tmp_path / "c.toml"])
    assert (args.inputs, args.output, args.text) == (["a.csv", "b.csv"], "störe", ["title"])
    assert (args.skip_bad, args.memory, args.append, args.values) == (3, 1.5 * GB, True, "raw")


@pytest.mark.parametrize("word", ["-2", "-.5", "-1e-05", "-1.5E3"])
def test_a_negative_number_is_a_value_however_it_is_written(word):
    command = parser()
    command.add_argument("--threshold", type=float)
    assert parse_arguments(command, ["in", "-o", "out", "--threshold", word]).threshold == float(word)


def test_flags_win_over_the_config(tmp_path):
    (tmp_path / "c.toml").write_text(CONFIG, encoding="utf-8")
    words = ["x", "--config", tmp_path / "c.toml", "--text", "body", "--skip-bad", "0", "--overwrite", "-"]
    args = parse_arguments(parser(), words)
    assert (args.inputs, args.text, args.skip_bad, args.output) == (["x", "-"], ["body"], 0, "störe")
    assert (args.overwrite, args.append) == (True, False)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (b"[ingest]\nskipbad = 1", "skipbad: unknown key. Did you mean skip-bad?"),
        (b"[injest]\n", "Did you mean ingest?"),
        (b"memory = '1G'", "outside any table"),
        (b"[ingest]\nmemory = 1G", "line 2"),
        (b"[ingest]\nmemory = 'lots'", "not a size"),
        (b"[ingest]\nappend = 'false'", "true or false"),
        (b"[ingest]\nthreads = 1.5", "whole number"),
        (b"[ingest]\nskip-bad = nan", "from 0 up"),
        (b"[ingest]\nvalues = 'sqrt'", "Choose from raw, log"),
        (b"[ingest]\nvalues = ['raw']", "one string"),
        (b"[ingest]\nskip-bad = 1\nskip_bad = 2", "set twice"),
        (b"[ingest]\nappend = true\noverwrite = true", "only one of"),
        (b"[ingest]\ntext = 'caf\xe9'", "Save the file as UTF-8"),
    ],
)
def test_bad_config_is_a_wrong_call(tmp_path, capsys, text, message):
    (tmp_path / "c.toml").write_bytes(text)
    assert run(pytest.fail, "in", "-o", "out", "--config", tmp_path / "c.toml") == 2
    error = capsys.readouterr().err
    assert "c.toml" in error and message in error


@pytest.mark.parametrize("words", [["in"], ["-o", "out"], ["in", "-o", "out", "--skip", "1"], ["--threads", "0"]])
def test_bad_flags_are_a_wrong_call(capsys, words):
    assert run(pytest.fail, *words) == 2
    assert capsys.readouterr().err.count("\n") == 1


@pytest.mark.parametrize(
    ("error", "status"),
    [
        (errors.DataError, 1),
        (errors.StorageError, 1),
        (OSError, 1),
        (errors.BudgetError, 2),
        (errors.QualityError, 3),
        (errors.BusyError, 75),
    ],
)
def test_errors_become_exit_statuses(capsys, error, status):
    def fail(args, console):
        raise error("bad \x1b[2J\u202e label")

    assert run(fail) == status
    assert capsys.readouterr() == ("", "ooc-ingest: error: bad \\x1b[2J\\u202e label\n")


@pytest.mark.parametrize("how", ["plainly", "in a destructor", "in a destructor, slowly", "as another exception"])
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_signals_are_quiet(capsys, monkeypatch, number, how):
    if how.endswith("slowly"):  # as on a busy machine
        start = threading.Thread.start
        monkeypatch.setattr(threading.Thread, "start", lambda thread: (start(thread), time.sleep(0.1)))

    class Interrupted:
        def __del__(self):
            signal.raise_signal(number)

    def work(args, console):
        if how.startswith("in a destructor"):
            Interrupted()
            for _ in range(1000):
                time.sleep(0.01)
            return
        try:
            signal.raise_signal(number)
        except KeyboardInterrupt:
            if how == "plainly":
                raise
            raise SystemError("returned a result with an exception set") from None

    before = signal.signal(number, signal.default_int_handler)  # a background job starts with SIGINT ignored
    try:
        assert run(work) == 128 + number
        assert signal.getsignal(number) is signal.default_int_handler
    finally:
        signal.signal(number, before)
    assert capsys.readouterr() == ("", "")


def test_closed_pipe_is_quiet_and_a_full_disk_is_not(monkeypatch, capsys):
    reader, writer = os.pipe()
    os.close(reader)
    targets = [(writer, 0, "")] + [("/dev/full", 1, "No space")] * os.path.exists("/dev/full")
    for target, status, message in targets:
        with open(target, "w") as output, monkeypatch.context() as patch:
            patch.setattr(sys, "stdout", output)
            assert run(lambda args, console: console.write(b"a line\n")) == status
        error = capsys.readouterr().err
        assert message in error and bool(error) == bool(status)


def test_compiling_is_noted_once_unless_quiet(capsys):
    from numba import njit

    def work(args, console):
        njit(lambda: 1)(), njit(lambda: 2)()

    assert run(work) == run(work, "in", "-o", "out", "--quiet") == run(lambda args, console: None) == 0
    assert capsys.readouterr().err.count("Compiling kernels") == 1


@pytest.mark.parametrize("terminal", [False, True])
def test_progress_has_rate_and_time_left(monkeypatch, capsys, terminal):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "100")
    console = Console("ooc-ingest", clock=iter([0, 0, 1, 10]).__next__)
    for done in (0, 10, 100):
        console.update("Reading", done * MB, 1000 * MB, "bytes", "a\tb")
    console.warn("careful")
    error = capsys.readouterr().err
    assert "Reading: 100MB of 1000MB (10%), 10MB/s, 1 min 30 s left, a\\tb" in error
    assert error.endswith("ooc-ingest: warning: careful\n")
    assert (error.count("Reading"), error.count("\n"), "\r" in error) == ((2, 1, True) if terminal else (1, 2, False))


def test_results_are_strict_json_and_aligned_text():
    assert json.loads(to_json({"a": np.float32("inf"), "b": [np.int64(2)]})) == {"a": None, "b": [2]}
    assert table([("a\n", 1), ("b", 22)]) == ["a\\n   1", "b    22"]


def test_help_and_version_import_nothing_heavy():
    script = """
import importlib, sys
for name in ("ingest", "train", "predict", "evaluate", "inspect"):
    main = importlib.import_module(f"ooc.cli.{name}").main
    assert main(["--help"]) == main(["--version"]) == 0
assert not {"numpy", "numba", "scipy", "zarr", "dask"} & set(sys.modules)
import os
assert os.environ["OPENBLAS_NUM_THREADS"] == "1"
"""
    output = subprocess.run([sys.executable, "-c", script], stdout=subprocess.PIPE, text=True, check=True).stdout
    assert output.count(__version__) == output.count("usage: ooc-") == 5


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX permissions")
def test_kernels_get_a_private_cache_when_nothing_is_writable(tmp_path, monkeypatch):
    monkeypatch.setattr(runtime, "_writable", lambda folder: False)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setenv("NUMBA_CACHE_DIR", "unwritable")
    monkeypatch.delitem(sys.modules, "numba", raising=False)
    usual = tmp_path / f"ooc-kernels-{os.getuid()}"
    runtime.ensure_kernel_cache.__wrapped__()
    assert os.environ["NUMBA_CACHE_DIR"] == str(usual)
    usual.chmod(0o777)
    runtime.ensure_kernel_cache.__wrapped__()
    assert os.environ["NUMBA_CACHE_DIR"] != str(usual)


@pytest.mark.parametrize(
    ("typed", "advice"),
    [("--legal_tags", "Did you mean --legal-tags?"), ("--colour=3", "See ooc-predict"), ("--margins", "--marginals?")],
)
def test_an_unknown_flag_is_refused_with_the_nearest_one(typed, advice, capfd):
    from ooc.cli.predict import main

    assert main(["model", "input", typed]) == 2
    message = capfd.readouterr().err
    assert typed in message and advice in message
