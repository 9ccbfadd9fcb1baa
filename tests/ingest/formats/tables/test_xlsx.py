import io
import random
import re
import sys
import zipfile

import openpyxl
import pytest

from ooc_ingest.base.errors import DataError, OocError, UsageError
from tests.ingest.formats.tables.reading import read, save

ROWS = [["label", "text", "n"], ["a", "Crème", 1.5], [7, "x_x000D_y", 2]]
FEATURES = [{"text=crème": 1, "n": 1.5}, {"text=x": 1, "text=y": 1, "n": 2}]
SHEET = "xl/worksheets/sheet1.xml"


def workbook(**sheets):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(saved)
    return saved.getvalue()


def edited(saved, part, edit):
    with (
        zipfile.ZipFile(io.BytesIO(saved)) as old,
        zipfile.ZipFile(out := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as new,
    ):
        for name in old.namelist():
            new.writestr(name, edit(old.read(name)) if name == part else old.read(name))
    return out.getvalue()


def test_the_sheet_and_the_row_that_have_the_names(tmp_path):
    moved = [["Sales by label"], [], *([None, *row] for row in ROWS)]
    result = read(save(tmp_path, workbook(notes=[["Read me"]], rows=moved)), text="text")
    assert (result.features, result.labels, result.lines, result.warnings) == (FEATURES, [["a"], ["7"]], [4, 5], [])


def test_every_sheet_with_the_first_ones_header_is_read(tmp_path):
    june = [["n", "Label", "text"], [3, "c", "z"], ["many", "d", "z"]]
    path = save(tmp_path, workbook(may=ROWS, notes=[["Read me"]], june=june, costs=[["label", "cost"], ["e", 1]]))
    result = read(path, reading={"skip_bad": 1})
    assert result.labels == [["a"], ["7"], ["c"]] and "sheet 'june', line 3" in result.skipped[0]
    assert read(path, sheet="Costs").features == [{"cost": 1}]
    with pytest.raises(UsageError, match="no sheet 'july'; it has 'may', 'notes'"):
        read(path, sheet="july")


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (["a", "x", "=1+1"], "formula without its result"),
        (["a", "x", "#DIV/0!"], "is not a number"),
        (["a", "x", 1, "stray"], "has 4 cells"),
        (["Total", None, 3.5], "looks like a total"),
    ],
)
def test_a_bad_row_is_named(tmp_path, row, message):
    with pytest.raises(DataError, match=f"line 4: .*{message}"):
        read(save(tmp_path, workbook(rows=[*ROWS, row])), text="text")


@pytest.mark.parametrize(
    ("part", "old", "new", "message"),
    [
        (SHEET, b"</row>", b" " * (3 << 20) + b"</row>", "limit of 2 MB"),
        (SHEET, b'<row r="3"', b'<row r="9999999999"', "row 9999999999 follows"),
        (SHEET, b"<worksheet", b'<!DOCTYPE a [<!ENTITY b "c">]><worksheet', "document type"),
        ("xl/styles.xml", b"<fonts", b"<cellXfs>" + b"<xf/>" * 66_000 + b"</cellXfs><fonts", "65,536 styles"),
        ("xl/workbook.xml", b"<sheets", b" " * (3 << 20) + b"<sheets", "limit of 2 MB"),
    ],
    ids=range(5),
)
def test_limits(tmp_path, part, old, new, message):
    with pytest.raises(DataError, match=message):
        read(save(tmp_path, edited(workbook(rows=ROWS), part, lambda data: data.replace(old, new, 1))), text="text")


def test_a_damaged_part_gives_rows_or_a_message(tmp_path):
    saved, chance, outcomes = workbook(rows=ROWS), random.Random(0), set()

    def damage(data):
        at = chance.randrange(len(data))
        return data[:at] + chance.choice([b"", b"9", b"-", b"<", b'"', b"s"]) + data[at + chance.choice([0, 1, 9]) :]

    for _ in range(40):
        part = chance.choice([SHEET, SHEET, *zipfile.ZipFile(io.BytesIO(saved)).namelist()])
        try:
            outcomes.add(len(read(save(tmp_path, edited(saved, part, damage)), text="text").features))
        except OocError:
            outcomes.add("refused")
    assert {2, "refused"} <= outcomes


def test_strings_that_cells_share_as_excel_saves_them(tmp_path):
    main = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
    strings = "<si><t>label</t></si><si><r><t>b</t></r><r><t>old</t></r><rPh><t>hint</t></rPh></si>"
    cells = '<row><c t="s"><v>0</v></c></row><row r="3"><c t="s"><v>1</v></c><c s="0"/></row>'
    kind = "application/vnd.openxmlformats-officedocument.spreadsheetml.sharedStrings+xml"
    listed = f'<Override PartName="/xl/s.xml" ContentType="{kind}"/><Override'.encode()
    saved = edited(
        workbook(rows=[]), SHEET, lambda _: f'<worksheet xmlns="{main}"><sheetData>{cells}</sheetData></worksheet>'
    )
    path = save(tmp_path, edited(saved, "[Content_Types].xml", lambda data: data.replace(b"<Override", listed, 1)))
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("xl/s.xml", f'<sst xmlns="{main}">{strings}</sst>')
    assert (read(path).labels, read(path).lines) == ([["bold"]], [3])


def test_cells_are_read_as_the_sheet_shows_them(tmp_path):
    book = openpyxl.Workbook()
    for row in [("label", "zip", "price"), ("a", 1234, "1.200,5"), ("b", 90210, 1.234), ("#N/A", 501, "2,5")]:
        book.active.append(row)
    for cell in book.active["B"]:
        cell.number_format = "00000"
    book.save(tmp_path / "d.xlsx")
    result = read(tmp_path / "d.xlsx", reading={"skip_bad": 1})
    assert result.features == [{"zip=01234": 1, "price": 1200.5}, {"zip=90210": 1, "price": 1.234}]
    assert "line 4: the label is the error '#N/A'" in result.skipped[0]


def test_a_zero_that_stands_in_for_a_formulas_result_is_no_value(tmp_path):
    saved = workbook(rows=[["label", "n"], ["a", "=2*3"]])
    saved = edited(saved, SHEET, lambda data: re.sub(rb"</f><v ?/?>(</v>)?", b"</f><v>0</v>", data))
    with pytest.raises(DataError, match="line 2: column 2 has a formula without its result"):
        read(save(tmp_path, saved))
    assert read(save(tmp_path, saved), ignore="n").labels == [["a"]]
    computed = edited(saved, "xl/workbook.xml", lambda data: data.replace(b'fullCalcOnLoad="1"', b""))
    assert read(save(tmp_path, computed)).features == [{}]


def test_a_missing_openpyxl(tmp_path, monkeypatch):
    path = save(tmp_path, workbook(rows=ROWS))
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(UsageError, match=r"pip install 'ooc\[xlsx\]'"):
        read(path)
