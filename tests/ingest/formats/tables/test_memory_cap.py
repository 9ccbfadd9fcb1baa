"""Tables that are small on disk, and far larger than the budget once they are decoded."""

import sys
import zipfile

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from ooc_ingest.base.errors import DataError
from ooc_ingest.base.sizes import MB
from ooc_ingest.formats import expand_inputs
from ooc_ingest.formats.tables import parquet_layout
from tests.ingest.formats.tables.reading import read
from tests.ingest.formats.tables.test_xlsx import SHEET, workbook
from tools.bench.session import Session, Settings

BUDGET = 352 * MB  # the least for Parquet and xlsx
FRAME = """
import json, sys
import numpy as np, pandas as pd, psutil, ooc
from ooc import ingest
rows = 150_000
notes = ["a" * 2000, "b" * 2000]
codes = np.where(np.arange(rows) < 2000, -1, np.arange(rows) % 2)
frame = pd.DataFrame({"label": codes, "kind": pd.Categorical.from_codes(codes, notes)})
frame["note"] = pd.Series(np.array([*notes, None], object)[codes], dtype=object)
held = psutil.Process().memory_info().rss
result = ingest(frame, sys.argv[1], category=["kind", "note"], memory=int(sys.argv[2]), threads=1)
print(json.dumps({"held": held, "rows": result.rows}))
"""
pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the watcher needs wait4")


def wide(path):
    column = pa.array(np.arange(20_000) * 1e-50)  # all differ, and are too small to be features
    pq.write_table(pa.table({"label": np.arange(20_000) % 2, **{f"c{n}": column for n in range(700)}}), path)
    return 20_000


def long_cells_after_empty_ones(path):
    codes = pa.array(np.arange(150_000) % 2, mask=np.arange(150_000) < 2000)
    notes = pa.DictionaryArray.from_arrays(codes, ["a" * 2000, "b" * 2000])
    pq.write_table(pa.table({"label": np.arange(150_000) % 2, "note": notes}), path, store_schema=False)
    return 150_000


def many_row_groups(path):
    inner = pa.StructArray.from_arrays([pa.array([1.5, 2.5])] * 200, [f"c{n}" for n in range(200)])
    group = pa.table({"label": [0, 1], "note": ["a", "b"], "unused": inner})
    pq.write_table(pa.concat_tables([group] * 800), path, row_group_size=2)
    return 1600


def long_shared_strings(path):
    main, count = 'xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"', 6000
    kind = "application/vnd.openxmlformats-officedocument.spreadsheetml.sharedStrings+xml"
    rows = "".join(f'<row><c><v>{n % 2}</v></c><c t="s"><v>{n}</v></c></row>' for n in range(count))
    path.write_bytes(workbook(rows=[["label", "note"]]))
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist() if "sharedStrings" not in name}
    header = '<row><c t="str"><v>label</v></c><c t="str"><v>note</v></c></row>'
    parts[SHEET] = f"<worksheet {main}><sheetData>{header}{rows}</sheetData></worksheet>"
    parts["[Content_Types].xml"] = parts["[Content_Types].xml"].replace(
        "</Types>", f'<Override PartName="/xl/s.xml" ContentType="{kind}"/></Types>'
    )
    parts["xl/s.xml"] = f"<sst {main}>" + f"<si><t>{'a' * 30_000}</t></si>" * count + "</sst>"
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, text in parts.items():
            archive.writestr(name, text)
    return count


@pytest.fixture
def session(tmp_path):
    return Session(Settings(tmp_path, tmp_path), tmp_path, tmp_path / "record.json")


@pytest.mark.parametrize(
    ("write", "flags"),
    [
        (wide, ""),
        (long_cells_after_empty_ones, "--category note"),
        (many_row_groups, "--ignore unused"),
        (long_shared_strings, "--category note"),
    ],
)
def test_a_file_is_read_under_the_cap(session, tmp_path, write, flags):
    rows = write(tmp_path / "data")
    run = session.ooc("ingest", tmp_path / "data", "-o", tmp_path / "store", *flags.split(), memory=str(BUDGET))
    assert run.summary["rows"] == rows and run.peak_bytes < BUDGET


def test_a_frame_is_read_under_the_cap(session, tmp_path):
    run = session.run(sys.executable, "-c", FRAME, tmp_path / "store", BUDGET)
    assert run.summary["rows"] == 150_000 and run.peak_bytes - run.summary["held"] < BUDGET


def test_a_huge_cell_is_refused_before_it_is_read(tmp_path, monkeypatch):
    pq.write_table(pa.table({"label": [0, 1], "text": ["a", "b" * 40 * MB]}), tmp_path / "data")
    monkeypatch.delattr(pq.ParquetFile, "iter_batches")
    with pytest.raises(DataError, match="a cell of the column 'text' passes the limit of 16 MB"):
        read(tmp_path / "data")


def test_parquet_that_is_read_in_parts_gives_the_same_rows(tmp_path, monkeypatch):
    rows = [{"label": n % 3, "v": [n, 0.5], "s": {"town": f"t{n % 4}"}, "n": n / 7} for n in range(3000)]
    for group_rows, window in ((150, 40_000), (3000, 300_000)):  # the footer is split, and then the columns are
        pq.write_table(pa.Table.from_pylist(rows), tmp_path / "data", row_group_size=group_rows)
        whole = read(tmp_path / "data")
        (source,) = expand_inputs([tmp_path / "data"])
        source.limits = source.limits._replace(window=window)
        monkeypatch.setattr(parquet_layout, "_FOOTER_PART_BYTES", 2000)
        assert read(source, whole.recipe, {"batch_nonzeros": 2000}) == whole
