"""The rows of a workbook's sheets, in bounded memory.

openpyxl's reader keeps every string and a trace of every row, and can't give both a formula and its result. So the XML
is streamed here, the strings that cells share wait in a temporary file, and openpyxl reads dates and their formats.
"""

from __future__ import annotations

import posixpath
import re
import tempfile
import zipfile
import zlib
from collections.abc import Generator, Iterator
from contextlib import ExitStack, contextmanager
from struct import Struct
from typing import IO, NamedTuple
from xml.etree.ElementTree import Element, TreeBuilder, XMLParser, fromstring

from ooc_ingest.base.errors import DataError, UsageError
from ooc_ingest.base.reading import Reading
from ooc_ingest.base.system import temporary_folder
from ooc_ingest.features.text.characters import clean
from ooc_ingest.formats.source import Source
from ooc_ingest.formats.tables.cells import as_text

MAX_ROWS, MAX_COLUMNS, MAX_STYLES = 1 << 20, 1 << 14, 1 << 16  # Excel's own
MAX_PART_BYTES = 2 << 20  # of XML: a row, a string, or a part that is read whole, such as the list of sheets
MAX_ROW_CHARACTERS = 1 << 22
MAX_SHEET_BYTES, MAX_STYLES_BYTES = 4 << 30, 64 << 20  # of XML. The shared strings count as a sheet

_MAIN = "{http://schemas.openxmlformats.org/spreadsheetml/2006/main}"
_LINK = "{http://schemas.openxmlformats.org/officeDocument/2006/relationships}id"
_VALUE, _FORMULA, _INLINE, _TEXT, _RUN = (_MAIN + tag for tag in ("v", "f", "is", "t", "r"))
_STYLES = "xl/styles.xml"
_ASIAN_DATES = (*range(27, 37), *range(50, 59))  # built-in formats that openpyxl lacks
_ESCAPE = re.compile(r"_x([0-9A-Fa-f]{4})_")
_BOUNDS = Struct("<qq")
_SHORT_STRING, _MOST_KEPT = 64, 1 << 15
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, SyntaxError, LookupError, ValueError, TypeError, AttributeError)
_DAMAGE += (OverflowError, RuntimeError, OSError)  # type: ignore[assignment]


class SheetRow(NamedTuple):
    number: int
    cells: list[str]  # up to the last that was written, even as an empty string
    numbers: list[int]  # the columns, from 0, whose cells are numbers and not text
    unsaved: list[int]  # those with a formula without its result
    errors: list[int]  # those with an error, such as #N/A
    fault: str = ""


@contextmanager
def open_workbook(source: Source, reading: Reading | None, padded: bool) -> Iterator[Workbook]:
    """If it is `padded`, a whole number keeps the zeros that its format shows before it."""
    try:
        import openpyxl  # noqa: F401
    except ImportError:
        raise UsageError(f"{source.name} is an Excel workbook, which needs openpyxl: pip install 'ooc[xlsx]'") from None
    with ExitStack() as stack:
        file = stack.enter_context(source.open_seekable(reading))
        spools = [stack.enter_context(tempfile.TemporaryFile(dir=temporary_folder())) for _ in range(2)]
        with _damage_named(source.name):
            book = Workbook(source.name, file, _SharedStrings(*spools), padded)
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
        self._short: dict[str, str] = {}  # the first ones that were asked for, by their index as it is written

    def fill(self, strings: Iterator[str]) -> None:
        end = 0
        self._ends.write(bytes(8))
        for string in strings:
            end += self._data.write(string.encode())
            self._ends.write(end.to_bytes(8, "little"))
            self._count += 1
        self._data.flush()
        self._ends.flush()

    def __getitem__(self, index: str) -> str:
        if (string := self._short.get(index)) is not None:
            return string
        if not 0 <= int(index) < self._count:
            raise IndexError(f"no string {index}")
        self._ends.seek(8 * int(index))
        start, stop = _BOUNDS.unpack(self._ends.read(_BOUNDS.size))
        self._data.seek(start)
        string = self._data.read(stop - start).decode()
        if len(string) + len(index) < _SHORT_STRING and len(self._short) < _MOST_KEPT:
            self._short[index] = string
        return string


class Workbook:
    def __init__(self, name: str, file: IO[bytes], strings: _SharedStrings, padded: bool) -> None:
        from openpyxl.utils import cell, datetime

        self._name, self._strings, self._archive = name, strings, zipfile.ZipFile(file)
        self._column_number, self._times = cell.column_index_from_string, datetime
        listed = self._small_part("[Content_Types].xml")
        parts = {item.get("ContentType", "").rpartition(".")[2]: item.get("PartName", "")[1:] for item in listed}
        main = parts.get("main+xml") or "xl/workbook.xml"
        folder, file_name = posixpath.split(main)
        book, links = self._small_part(main), self._small_part(posixpath.join(folder, "_rels", f"{file_name}.rels"))
        worksheets = [link for link in links if link.attrib["Type"].endswith("/worksheet")]
        targets = {link.get("Id"): posixpath.join("/", folder, link.attrib["Target"]) for link in worksheets}
        sheets = [sheet for sheet in book.iter(f"{_MAIN}sheet") if sheet.get(_LINK) in targets]
        self._parts = {sheet.attrib["name"]: posixpath.normpath(targets[sheet.get(_LINK)])[1:] for sheet in sheets}
        self.sheets = list(self._parts)
        self.visible_sheets = [sheet.attrib["name"] for sheet in sheets if sheet.get("state", "visible") == "visible"]
        self._epoch = datetime.MAC_EPOCH if _is_set(book, "workbookPr", "date1904") else datetime.WINDOWS_EPOCH
        # A program that can't compute formulas saves 0 for each, and asks Excel to compute them all.
        self._zero_is_unsaved = _is_set(book, "calcPr", "fullCalcOnLoad")
        if part := parts.get("sharedStrings+xml"):
            strings.fill(_text_of(element) for _, element in self._elements(part, 1, MAX_SHEET_BYTES))
        self._is_duration: dict[str, bool] = {}  # for each style of a date or a duration
        self._digits: dict[str, int] = {}  # for each style that pads with zeros
        if _STYLES in self._archive.namelist():
            self._read_styles(padded)

    def _too_large(self, what: str, limit: int) -> DataError:
        return DataError(f"{self._name}: {what} passes the limit of {limit >> 20:,} MB. Save the sheet as CSV.")

    def _small_part(self, part: str) -> Element:
        if self._archive.getinfo(part).file_size > MAX_PART_BYTES:
            raise self._too_large(f"the part {part!r}", MAX_PART_BYTES)
        with self._archive.open(part) as stream:
            return fromstring(_without_entities(stream.read(MAX_PART_BYTES)))

    def _elements(self, part: str, depth: int, limit: int, last: str = "") -> Iterator[tuple[str, Element]]:
        """Each element one or two levels below the root, after its parent's tag. It is then forgotten.

        The reading stops where the parent `last` ends.
        """
        if self._archive.getinfo(part).file_size > limit:
            raise self._too_large(f"the part {part!r}", limit)
        builder = TreeBuilder()
        top = builder.start("top", {})  # the root becomes its child, so the tree can be seen while it grows
        parser, held, tail, has_ended = XMLParser(target=builder), 0, b"", False
        with self._archive.open(part) as stream:
            while not has_ended:
                data = stream.read(1 << 14)
                held, tail, has_ended = held + len(data), _without_entities(tail + data)[-16:], not data
                if held > MAX_PART_BYTES:
                    raise self._too_large(f"a row or a string in {part!r}", MAX_PART_BYTES)
                parser.feed(data)
                if has_ended:
                    parser.close()
                parents = list(top if depth == 1 else top.iterfind("*/*"))
                for parent in parents:
                    is_open = parent is parents[-1] and not has_ended  # then its last child may be unfinished
                    finished, tag = parent[: -1 if is_open else None], parent.tag.removeprefix(_MAIN)
                    del parent[: len(finished)]
                    held = 0 if finished else held
                    yield from ((tag, element) for element in finished)
                    if tag == last and not is_open:
                        return
                if depth == 2 and parents:
                    del top[0][:-1]
        if last:
            raise ValueError(f"{part} is not in Excel's usual XML")

    def _read_styles(self, padded: bool) -> None:
        """A date is a number whose cell has a style with a date's format."""
        from openpyxl.styles.numbers import BUILTIN_FORMATS, is_date_format, is_timedelta_format

        formats, style = dict(BUILTIN_FORMATS) | dict.fromkeys(_ASIAN_DATES, "yyyy-mm-dd"), 0
        for parent, element in self._elements(_STYLES, 2, MAX_STYLES_BYTES):
            if parent == "numFmts":
                formats[int(element.get("numFmtId", 0))] = element.get("formatCode")
            elif parent == "cellXfs":
                written = formats.get(int(element.get("numFmtId", 0)))
                if is_date_format(written):
                    self._is_duration[str(style)] = is_timedelta_format(written)
                elif padded and re.fullmatch("00+", written or ""):
                    self._digits[str(style)] = len(written)
                style += 1
            if max(style, len(formats)) > MAX_STYLES:
                raise ValueError(f"it has over {MAX_STYLES:,} styles")

    def rows(self, sheet: str) -> Generator[SheetRow, None, None]:
        last = 0
        with _damage_named(self._name):
            for parent, element in self._elements(self._parts[sheet], 2, MAX_SHEET_BYTES, "sheetData"):
                if parent != "sheetData":
                    continue
                number = int(element.get("r") or last + 1)
                if not last < number <= MAX_ROWS:
                    raise ValueError(f"row {number} follows row {last}")
                last = number
                yield self._row(number, element)

    def _row(self, number: int, element: Element) -> SheetRow:
        row, size = SheetRow(number, [], [], [], []), 0
        cells, column = row.cells, -1
        for cell in element:
            place, kind, value = cell.get("r"), cell.get("t", "n"), cell.findtext(_VALUE)
            column = self._column_number(place.rstrip("0123456789")) - 1 if place else column + 1
            if cell.find(_FORMULA) is not None and kind != "str":
                if not value or (value == "0" and kind == "n" and self._zero_is_unsaved):
                    row.unsaved.append(column)
            elif kind == "n" and not value:  # only formatted
                continue
            if kind == "s" and value:
                text = self._strings[value]
            elif kind == "inlineStr":
                text = _text_of(cell.find(_INLINE))
            elif kind == "n" and (style := cell.get("s", "")) not in self._is_duration:
                row.numbers.append(column)
                text = self._number(value or "", style)
            else:
                text = self._other(value, kind, cell.get("s", "")) if value else ""
            if kind == "e":
                row.errors.append(column)
            if not len(cells) <= column < MAX_COLUMNS:
                raise ValueError(f"row {number} has its cells out of order, or over {MAX_COLUMNS:,} of them")
            if column > len(cells):
                cells += [""] * (column - len(cells))
            cells.append(text)
            size += len(text)
            if size > MAX_ROW_CHARACTERS:
                fault = f"the row passes the limit of {MAX_ROW_CHARACTERS:,} characters. Split it."
                return SheetRow(number, [""], [], [], [], fault)
        return row

    def _number(self, value: str, style: str) -> str:
        """The number as a CSV file would hold it."""
        text = value and (str(int(value)) if value.lstrip("-").isdecimal() else as_text(float(value)))
        return text.zfill(self._digits[style]) if style in self._digits and text.isdecimal() else text

    def _other(self, value: str, kind: str, style: str) -> str:
        """A truth, a time, an error, or a formula's text."""
        if kind == "b":
            return as_text(bool(int(value)))
        if kind == "d":
            return str(self._times.from_ISO8601(value))
        if kind != "n":
            return _unescaped(value)
        number = float(value)
        try:
            return str(self._times.from_excel(number, self._epoch, timedelta=self._is_duration[style]))
        except (OverflowError, ValueError):
            return "#VALUE!"


def _is_set(book: Element, tag: str, attribute: str) -> bool:
    return any(element.get(attribute) in ("1", "true") for element in book.iterfind(_MAIN + tag))


def _without_entities(data: bytes) -> bytes:
    """No spreadsheet declares any, and a few can stand for gigabytes."""
    if b"<!DOCTYPE" in data or b"<\0!\0D\0O\0C" in data:
        raise ValueError("its XML declares a document type")
    return data


def _text_of(string: Element | None) -> str:
    """Its runs of text, without the hints on pronunciation."""
    if string is None:
        return ""
    text = string.findtext(_TEXT, "")
    for run in string.findall(_RUN):
        text += run.findtext(_TEXT, "")
    return _unescaped(text)


def _unescaped(text: str) -> str:
    return clean(_ESCAPE.sub(lambda match: chr(int(match[1], 16)), text) if "_x" in text else text)
