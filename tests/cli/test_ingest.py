"""ooc-ingest as a user calls it."""

import json
import subprocess
import sys

import pytest

import ooc
from ooc.cli.ingest import main
from ooc_ingest.base.durable import writer_lock
from ooc_ingest.store import capacity, open_store
from tests.ingest.store.exports import export, nights, stored
from tests.ingest.store.faults import image_of


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs the command in a folder with night-001.svm and night-002.svm, and gives its status, output and errors."""
    monkeypatch.chdir(tmp_path)
    export(tmp_path, 1), export(tmp_path, 2)
    return lambda line: (main(line.split()), *capsys.readouterr())


def test_json_reports_the_store(run, tmp_path):
    status, output, errors = run("night-001.svm night-002.svm -o made/s --json")
    result, rows = json.loads(output), nights(1, 2)
    assert status == 0 and "libsvm" in errors and stored(tmp_path / "made/s") == rows
    expected = {"rows": 40, "sequences": 0, "labels": 3, "nonzeros": 160, "skipped": 0}
    assert expected.items() <= result.items() and result["features"] == len({key for _, row in rows for key in row})
    on_disk = sum(len(data or b"") for data in image_of(tmp_path / "made/s").values())
    assert result["store_bytes"] == pytest.approx(on_disk, abs=200)
    assert result["seconds"] > 0 and result["peak_memory_bytes"] > 10 << 20


def test_flags_that_did_nothing_are_pointed_out(run, tmp_path):
    (tmp_path / "shop.csv").write_text("label,title\na/b,red shoe\na/c,blue hat\n")
    errors = run("shop.csv -o idle --label label --ngrams 2 --label-path :")[2]
    assert "--ngrams did nothing" in errors and "the taxonomy is flat" in errors
    assert "warning" not in run("shop.csv -o used --label label --text title --ngrams 2 --label-path /")[2]


def test_the_summary_names_the_next_command(run):
    status, output, errors = run("night-001.svm -o a.store --append --quiet")
    assert (status, errors) == (0, "")
    assert "Added 20 rows as batch 1" in output and "ooc-train a.store -o a.model" in output
    assert "No new rows" in run("night-001.svm -o a.store --append")[1]


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("night-002.svm -o s", 2, "with --sync, or replace it with --overwrite"),
        ("night-002.svm -o s --append --overwrite", 2, "not allowed with"),
        ("night-002.svm -o s --overwrite --keep-last 1", 2, "Give --append too"),
        ("night-002.svm -o s --drop-batch 1", 2, "only with --append"),
        (
            "night-002.svm -o s --append --values raw",
            2,
            "--values raw conflicts with s, which was made with --values log",
        ),
        ("night-002.svm -o s --append --bias", 2, "made with no --bias"),
        ("night-002.svm -o s --append --ignore 2", 2, "made with --ignore 3 --ignore 4"),
        ("night-002.svm -o s --append --format vw", 2, "made with --format libsvm"),
        ("night-002.svm -o s --append --taxonomy tree", 1, "'2' is not in the taxonomy"),
        ("night-002.svm -o s --overwrite --memory 100MB", 2, "Use --memory 256MB"),
        ("night-002.svm -o night-001.svm --overwrite", 2, "is not a store, so it is left alone"),
        ("night-002.svm -o papers --overwrite", 2, "is not a store, so it is left alone"),
        ("night-002.svm -o papers --append", 2, "is not a store, so it is left alone"),
        ("night-002.svm -o night-001.svm/s", 1, "can't write"),
        ("night-002.svm -o t --taxonomy tree", 1, "night-002.svm, line"),
        ("-o s --overwrite", 2, "no input"),
        ("-o t --drop-batch 1", 2, "t doesn't exist"),
        ("-o s --drop-batch 2", 2, "no batch 2"),
        ("missing.svm -o s --overwrite", 2, "missing.svm doesn't exist"),
        ("empty.svm -o s --overwrite", 1, "empty.svm"),
        ("empty.svm -o t --format libsvm", 1, "empty.svm has no rows"),
        ("bad.svm -o s --overwrite", 1, "bad.svm, line 2"),
        ("bad.svm -o s --append --skip-bad 1", 1, "bad.svm, line 4"),
    ],
)
def test_a_refusal_explains_itself_and_changes_nothing(run, tmp_path, line, status, message):
    (tmp_path / "papers").mkdir()
    (tmp_path / "papers/zarr.json").write_text('{"zarr_format": 3, "node_type": "group", "attributes": {}}')
    (tmp_path / "empty.svm").touch()
    (tmp_path / "bad.svm").write_text("1 1:1\n1 2:nan\n0 1:2\n1 2:x\n")
    (tmp_path / "tree").write_text("top 0\ntop 1\n")
    assert run("night-001.svm -o s --values log --ignore 3 --ignore 4")[0] == 0
    before = image_of(tmp_path)
    found_status, output, errors = run(line)
    assert (found_status, output) == (status, "") and message in errors
    assert image_of(tmp_path) == before


def test_an_append_follows_the_stored_recipe(run, tmp_path):
    steps = "--values log --ignore 3 --ignore 4 --bias"
    assert run(f"night-001.svm night-002.svm -o whole {steps}")[0] == 0
    for name, repeated in enumerate(["", steps, "--ignore 4 --ignore 3 --format libsvm", "--format auto"]):
        assert run(f"night-001.svm -o {name} {steps}")[0] == run(f"night-002.svm -o {name} --append {repeated}")[0] == 0
        assert stored(tmp_path / str(name)) == stored(tmp_path / "whole")


def test_overwrite_keeps_other_files_and_an_empty_folder_will_do(run, tmp_path):
    (tmp_path / "s").mkdir()
    assert run("night-001.svm -o s")[0] == 0
    (tmp_path / "s/notes.txt").write_text("mine")
    assert run("night-002.svm -o s/ --overwrite")[0] == 0
    assert stored(tmp_path / "s") == nights(2) and (tmp_path / "s/notes.txt").read_text() == "mine"


def test_a_store_inside_its_input_folder(run, tmp_path):
    assert run(". -o s --append")[0] == 0
    export(tmp_path, 3)
    assert run(". -o s --append")[0] == 0 and stored(tmp_path / "s") == nights(1, 2, 3)


def test_skipped_rows_are_reported(run, tmp_path):
    (tmp_path / "bad.svm").write_text("1 1:1\n" + "1 2:nan\n" * 12)
    status, output, errors = run("bad.svm -o s --skip-bad 12 --json --quiet")
    assert (status, json.loads(output)["skipped"], json.loads(output)["rows"]) == (0, 12, 1)
    assert "bad.svm, line 11" in errors and "2 more bad rows" in errors


def test_labels_that_are_ids_are_refused_before_they_fill_memory(run, tmp_path, monkeypatch):
    monkeypatch.setattr(capacity, "_BYTES_PER_LABEL", 4 << 20)
    (tmp_path / "ids.svm").write_text("".join(f"{row} 1:1\n" for row in range(100)))
    status, _, errors = run("ids.svm -o s --memory 512MB")
    assert status == 1 and "more than 64 different labels" in errors


def test_parquet_needs_room_for_its_library(run, tmp_path):
    pandas = pytest.importorskip("pandas")
    pandas.DataFrame({"label": ["a", "b"], "price": [1.5, 2]}).to_parquet(tmp_path / "rows.parquet")
    status, _, errors = run("rows.parquet -o s --label label --memory 256MB")
    assert status == 2 and "Use --memory 352MB" in errors
    assert run("rows.parquet -o s --label label --memory 352MB")[0] == 0


def test_a_second_writer_exits_75(run, tmp_path):
    with writer_lock(tmp_path / "s"):
        status, _, errors = run("night-001.svm -o s --append")
    assert status == 75 and "another process" in errors


def test_config_and_template_files(run, tmp_path):
    (tmp_path / "tags.txt").write_text("the B\ncat I\n\ndogs B\n")
    (tmp_path / "template").write_text("U0:%x[0,0]\nB\n")
    (tmp_path / "job.toml").write_text(
        '[ingest]\ninputs = ["tags.txt"]\noutput = "s"\ntemplate = "template"\nappend = true\nall-names = true\n'
    )
    assert run("--config job.toml")[0] == run("--config job.toml")[0] == 0
    assert stored(tmp_path / "s") == [(["B"], {"U0:the": 1}), (["I"], {"U0:cat": 1}), (["B"], {"U0:dogs": 1})]
    (tmp_path / "template").write_text("U0:%x[1,0]\nB\n")
    assert "another template" in run("--config job.toml")[2]
    with open_store(tmp_path / "s") as store:
        assert store.sequences == 2


@pytest.mark.parametrize(
    ("line", "unwanted"), [("--help", {"numpy"}), ("night-001.svm -o s", {"dask", "zarr", "numcodecs"})]
)
def test_what_is_not_needed_is_not_imported(run, line, unwanted):
    script = "import sys; from ooc.cli.ingest import main; assert main() == 0; print(*sys.modules, file=sys.stderr)"
    assert run("night-001.svm -o first")[0] == 0  # which fills the cache
    done = subprocess.run([sys.executable, "-c", script, *line.split()], capture_output=True, text=True, check=True)
    assert not unwanted & set(done.stderr.split())


@pytest.mark.parametrize("header", ["v1,v2\n", ""])
def test_a_header_under_named_columns_is_warned_of(tmp_path, caplog, header):
    (tmp_path / "rows.csv").write_text(header + "ham,see you\nspam,win now\n" * 10)
    ooc.ingest(tmp_path / "rows.csv", tmp_path / "store", columns="label,text", text="text")
    assert ("was taken for a header" in caplog.text) == bool(header)
