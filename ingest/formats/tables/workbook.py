"""The rows of a workbook's sheets, through openpyxl, in bounded memory.

openpyxl reads the workbook's parts and turns XML into values. Its own loops keep every string, every style and a trace
of every row, so the loop here is ours, and the strings that cells share wait in a temporary file.
"""

from __future__ import annotations

import re
import tempfile
import warnings
import zipfile
import zlib
from collections.abc import Generator, Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from struct import Struct
from typing import IO, Any, NamedTuple
from xml.etree.ElementTree import Element, XMLPullParser

from ooc_ingest.base.errors import DataError, UsageError
from ooc_ingest.base.reading import Reading
from ooc_ingest.base.system import temporary_folder
from ooc_ingest.features.text.characters import clean
from ooc_ingest.formats.source import Source
from ooc_ingest.formats.tables.labels import as_text

MAX_ROWS, MAX_COLUMNS, MAX_STYLES = 1 << 20, 1 << 14, 1 << 16  # Excel's own
MAX_PART_BYTES = 2 << 20  # of XML: a row, a string, or a part that is read whole, such as the list of sheets
MAX_ROW_CHARACTERS = 1 << 22
MAX_SHEET_BYTES, MAX_STYLES_BYTES = 4 << 30, 64 << 20  # of XML. The shared strings count as a sheet

_MAIN = "{http://schemas.openxmlformats.org/spreadsheetml/2006/main}"
_STYLES = "xl/styles.xml"
_ASIAN_DATES = (*range(27, 37), *range(50, 59))  # built-in formats that openpyxl lacks
_ESCAPE = re.compile(r"_x([0-9A-Fa-f]{4})_")
_BOUNDS = Struct("<qq")
# openpyxl lets whatever its parsers raise come through.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, SyntaxError, LookupError, ValueError, TypeError, AttributeError)
_DAMAGE += (OverflowError, RuntimeError, OSError)  # type: ignore[assignment]


class SheetRow(NamedTuple):
    number: int
    cells: list[str]  # up to the last that was written, even as an empty string
    fault: str


@contextmanager
def open_workbook(source: Source, reading: Reading | None) -> Iterator[Workbook]:
    try:
        import openpyxl  # noqa: F401
    except ImportError:
        raise UsageError(f"{source.name} is an Excel workbook, which needs openpyxl: pip install 'ooc[xlsx]'") from None
    with ExitStack() as stack:
        file = stack.enter_context(source.open_seekable(reading))
        spools = [stack.enter_context(tempfile.TemporaryFile(dir=temporary_folder())) for _ in range(2)]
        with _damage_named(source.name):
            book = Workbook(source.name, file, _SharedStrings(*spools))
        yield book


@contextmanager
def _damage_named(name: str) -> Iterator[None]:
    try:
        yield
    except (DataError, UsageError):
        raise
    except _DAMAGE as error:
        cause = str(error).strip().partition("\n")[0][:100]
        raise DataError(f"{name} can't be read as an xlsx workbook ({cause!r}). Save it again, or as CSV.") from None


class _SharedStrings:
    """A list of strings on disk: their bytes in one file, and where each ends in another."""

    def __init__(self, data: IO[bytes], ends: IO[bytes]) -> None:
        self._data, self._ends, self._count = data, ends, 0
        self._cached = lru_cache(maxsize=256)(self._read)

    def fill(self, strings: Iterator[str]) -> None:
        end = 0
        self._ends.write(bytes(8))
        for string in strings:
            end += self._data.write(string.encode())
            self._ends.write(end.to_bytes(8, "little"))
            self._count += 1
        self._data.flush()
        self._ends.flush()

    def __getitem__(self, index: int) -> int:
        """Only the number, so that a row is measured before its strings are fetched."""
        if not 0 <= index < self._count:
            raise IndexError(f"no string {index}")
        return index

    def text(self, index: int) -> str:
        self._ends.seek(8 * index)
        start, stop = _BOUNDS.unpack(self._ends.read(_BOUNDS.size))
        return (self._cached if stop - start < 1000 else self._read)(start, stop)

    def _read(self, start: int, stop: int) -> str:
        self._data.seek(start)
        return self._data.read(stop - start).decode()


class Workbook:
    def __init__(self, name: str, file: IO[bytes], strings: _SharedStrings) -> None:
        from openpyxl.reader.excel import ExcelReader
        from openpyxl.xml.constants import SHARED_STRINGS

        self._name, self._strings = name, strings
        reader = ExcelReader(file, read_only=True, data_only=True, keep_links=False)
        self._archive = reader.archive
        self._archive.read = self._read_small
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about what it would lose in saving
            reader.read_manifest()
            reader.read_workbook()
            found = list(reader.parser.find_sheets())
        self._epoch = reader.wb.epoch
        self.sheets = {
            sheet.name: link.target
            for sheet, link in found
            if sheet.state == "visible" and "chartsheet" not in link.Type
        }
        if part := reader.package.find(SHARED_STRINGS):
            elements = self._elements(part.PartName[1:], 1, MAX_SHEET_BYTES)
            strings.fill(_text_of(element) for _, element in elements)
        self._dates: set[int] = set()
        self._durations: set[int] = set()
        if _STYLES in self._archive.namelist():
            self._find_date_styles()

    def _too_large(self, what: str, limit: int) -> DataError:
        return DataError(f"{self._name}: {what} passes the limit of {limit >> 20:,} MB. Save the sheet as CSV.")

    def _read_small(self, part: str) -> bytes:
        if self._archive.getinfo(part).file_size > MAX_PART_BYTES:
            raise self._too_large(f"the part {part!r}", MAX_PART_BYTES)
        with self._archive.open(part) as stream:
            return _without_entities(stream.read(MAX_PART_BYTES))

    def _elements(self, part: str, depth: int, limit: int, last: str = "") -> Iterator[tuple[str, Element]]:
        """Each element that many levels below the root, after its parent's tag. It is then forgotten.

        The reading stops where the parent `last` ends.
        """
        if self._archive.getinfo(part).file_size > limit:
            raise self._too_large(f"the part {part!r}", limit)
        parser: Any = XMLPullParser(("start", "end"))
        above: list[Element] = []
        held, tail = 0, b""
        with self._archive.open(part) as stream:
            while data := stream.read(1 << 15):
                held, tail = held + len(data), _without_entities(tail + data)[-16:]
                if held > MAX_PART_BYTES:
                    raise self._too_large(f"a row or a string in {part!r}", MAX_PART_BYTES)
                parser.feed(data)
                for event, element in parser.read_events():
                    if event == "start":
                        above.append(element)
                        continue
                    above.pop()
                    if len(above) == depth:
                        yield above[-1].tag.removeprefix(_MAIN), element
                        above[-1].clear()
                        held = 0
                    elif len(above) < depth and element.tag == _MAIN + last:
                        return
        parser.close()
        if last:
            raise ValueError(f"{part} is not in Excel's usual XML")

    def _find_date_styles(self) -> None:
        """A date is a number whose cell has a style with a date's format."""
        from openpyxl.styles.numbers import BUILTIN_FORMATS, is_date_format, is_timedelta_format

        formats, style = dict(BUILTIN_FORMATS) | dict.fromkeys(_ASIAN_DATES, "yyyy-mm-dd"), 0
        for parent, element in self._elements(_STYLES, 2, MAX_STYLES_BYTES):
            if parent == "numFmts":
                formats[int(element.get("numFmtId", 0))] = element.get("formatCode")
            elif parent == "cellXfs":
                written = formats.get(int(element.get("numFmtId", 0)))
                self._dates.update([style] * is_date_format(written))
                self._durations.update([style] * is_timedelta_format(written))
                style += 1
            if max(style, len(formats)) > MAX_STYLES:
                raise ValueError(f"it has over {MAX_STYLES:,} styles")

    def rows(self, sheet: str) -> Generator[SheetRow, None, None]:
        from openpyxl.worksheet._reader import WorkSheetParser

        formats, last = {"date_formats": self._dates, "timedelta_formats": self._durations}, 0
        parser = WorkSheetParser(None, self._strings, data_only=True, epoch=self._epoch, **formats)
        with _damage_named(self._name):
            for parent, element in self._elements(self.sheets[sheet], 2, MAX_SHEET_BYTES, "sheetData"):
                if parent != "sheetData":
                    continue
                if len(element) > MAX_COLUMNS:
                    raise ValueError(f"a row has over {MAX_COLUMNS:,} cells")
                number, cells = parser.parse_row(element)
                parser.row_dimensions.clear()
                if not last < number <= MAX_ROWS:
                    raise ValueError(f"row {number} follows row {last}")
                last = number
                yield self._row(number, cells, element)

    def _row(self, number: int, parsed: list[dict[str, Any]], element: Element) -> SheetRow:
        cells: list[str] = []
        fault, size = "", 0
        for cell, written in zip(parsed, element, strict=True):
            value, column = cell["value"], cell["column"]
            if value is None:
                if written.find(f"{_MAIN}f") is not None and cell["data_type"] != "str":
                    fault = (
                        f"column {column} has a formula without its result. Open the workbook in Excel, and save it."
                    )
                if cell["data_type"] == "n":  # only formatted
                    continue
            elif written.get("t") == "s":
                value = self._strings.text(value)
            elif isinstance(value, str):
                value = _unescaped(value)
            cells += [""] * (column - len(cells))
            cells[column - 1] = "" if value is None else as_text(value)
            size += len(cells[column - 1])
            if size > MAX_ROW_CHARACTERS:
                return SheetRow(
                    number, [""], f"the row passes the limit of {MAX_ROW_CHARACTERS:,} characters. Split it."
                )
        return SheetRow(number, cells, fault)


def _without_entities(data: bytes) -> bytes:
    """No spreadsheet declares any, and a few can stand for gigabytes."""
    if b"<!DOCTYPE" in data or b"<\0!\0D\0O\0C" in data:
        raise ValueError("its XML declares a document type")
    return data


def _text_of(string: Element) -> str:
    """Its runs of text, without the hints on pronunciation."""
    runs = [*string.iterfind(f"{_MAIN}t"), *string.iterfind(f"{_MAIN}r/{_MAIN}t")]
    return _unescaped("".join(run.text or "" for run in runs))


def _unescaped(text: str) -> str:
    return clean(_ESCAPE.sub(lambda match: chr(int(match[1], 16)), text) if "_x" in text else text)
