"""The commands as a user types them, with names outside ASCII."""

import subprocess
import sys
import zipfile
from pathlib import Path

from ooc_ingest.base.sizes import MB
from tests.training.problems import result_of, run

LABELS = ["café", "商品", "обувь", "🙂"]
ROWS = "".join(f"{label} {number}:1\n" for number, label in enumerate(LABELS, 1)) * 20


def test_names_outside_ascii_reach_the_output_whatever_the_locale(tmp_path, monkeypatch):
    folder = tmp_path / "données 数据 🙂"
    folder.mkdir()
    rows, store, model = folder / "строки.svm", folder / "магазин.store", folder / "模型.model"
    rows.write_text(ROWS, "utf-8", newline="\r\n")
    result_of("ingest", rows, "-o", store)
    result_of("train", store, "-o", model, "--l1", 0.1, "--report", folder / "отчёт.html")
    assert all(label in (folder / "отчёт.html").read_text("utf-8") for label in LABELS)

    monkeypatch.setenv("PYTHONIOENCODING", "cp1252")
    command = [sys.executable, "-c", "import sys, ooc.cli.entry as e; sys.exit(e.predict())", model]
    assert subprocess.check_output([*command, rows]).decode().split("\n")[:4] == LABELS
    if sys.platform == "win32":  # where no locale can say that a log is in UTF-8
        assert "нет.svm doesn't exist" in subprocess.run([*command, "нет.svm"], capture_output=True).stderr.decode()


def test_patterns_that_the_shell_left_are_expanded(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("[new]").mkdir()
    for name in ("b.svm", "a.svm", "ab.svm", "c.txt", "~$a.svm", ".a.svm"):
        Path("[new]", name).write_text(f"{name} 1:1\n")
    for pattern, labels in (("*.svm", ["a.svm", "ab.svm", "b.svm"]), ("?.*", ["a.svm", "b.svm", "c.txt"])):
        result_of("ingest", Path("[new]", pattern), "-o", "store", "--overwrite")
        assert [Path(item).name for item in result_of("inspect", "store")["batches"][0]["inputs"]] == labels
    outcome = run("ingest", "*.csv", "-o", "other")
    assert outcome.status == 2 and "*.csv doesn't exist" in outcome.err


def test_an_archive_is_read_and_the_peak_is_this_processs(tmp_path):
    with zipfile.ZipFile(tmp_path / "rows.zip", "w") as archive:
        archive.writestr("строки.svm", ROWS)
    result = result_of("ingest", tmp_path / "rows.zip", "-o", tmp_path / "store")
    assert result["rows"] == 80 and result["peak_memory_bytes"] > 48 * MB
