"""What a file is, by its first bytes. One that we don't read is named, with a way on."""

from __future__ import annotations

import re

HEAD_BYTES = 4096

_ZIP = rb"PK\x03\x04.{26}"  # and then the first member's name
_OFFICE = _ZIP + rb"(?:\[Content_Types\]\.xml|_rels/|docProps/|customXml/|xl/)"
_AS_SVM = "`sklearn.datasets.dump_svmlight_file(X, y, 'rows.svm')`, or give the arrays to `ooc.ingest` in Python"
_AS_CSV = "save it with `.to_csv('rows.csv', index=False)`"
_PACKED = "Unpack it, and give the folder"

# Each kind, how it starts, and what to say where it can't be read.
_KINDS = (
    ("parquet", rb"PAR1\x15", "a Parquet file, not text. Use --format parquet"),
    (None, _ZIP + rb"[^\0/]{1,200}?\.npy", f"a NumPy or SciPy .npz file. Load it, and write it with {_AS_SVM}"),
    (None, _ZIP + rb"mimetypeapplication/vnd\.oasis", "an OpenDocument file. Save the sheet as xlsx or CSV"),
    (None, _OFFICE + rb".*?(?:word|ppt)/", "a Word or PowerPoint file. Save its text as plain text, or as CSV"),
    ("xlsx", _OFFICE, "an Excel workbook, not text. Use --format xlsx, or save the sheet as CSV"),
    ("zip", rb"PK\x03\x04|PK\x05\x06\0", f"a zip archive, which is read only as a plain file of data. {_PACKED}"),
    ("tar", rb".{257}ustar(?:\x0000|  \0)", f"a tar archive, which is read only as a file of data. {_PACKED}"),
    (None, rb"\xd0\xcf\x11\xe0", "an old (.xls) or password-protected Excel workbook. Save the sheet as xlsx or CSV"),
    (None, rb"7z\xbc\xaf\x27\x1c|Rar!\x1a\x07", f"a 7z or RAR archive. {_PACKED}"),
    (None, rb"\x04\x22\x4d\x18", "compressed with LZ4. Pipe it in from `lz4 -dc`"),
    (None, rb"\x93NUMPY", f"a NumPy .npy array. Load it with `numpy.load`, and write it with {_AS_SVM}"),
    (
        None,
        rb"ARROW1\0|FEA1.{0,64}\0|\xff\xff\xff\xff.{3}\0",
        "a Feather (Arrow) file. Load it, as with `pandas.read_feather`, and save it with `.to_parquet(...)`",
    ),
    (None, rb"\x89HDF\r\n", f"an HDF5 file. Load it, as with `pandas.read_hdf`, and {_AS_CSV}"),
    (None, rb"SQLite format 3\0", "an SQLite database. Export the rows with `sqlite3 -header -csv FILE 'SELECT ...'`"),
    (None, rb"\x80[\x02-\x05]", f"a Python pickle, which ooc never loads. Load it yourself, and {_AS_CSV}"),
    (None, rb"Obj\x01|ORC.{0,200}\0[^\0]{2}", "an Avro or ORC file. Export the table as Parquet"),
    (None, rb"(?:RDX[23]\n)?X\n\0\0\0", "an R data file. Load it in R, and save it with `write.csv`"),
    (None, rb"<stata_dta>|\$FL[23]@", f"a Stata or SPSS file. Load it with pandas, and {_AS_CSV}"),
    (None, rb"MATLAB \d\.\d MAT", f"a MATLAB file. Load it with `scipy.io.loadmat`, and write it with {_AS_SVM}"),
    (None, rb"%PDF-\d", "a PDF file. Extract its text first, as with `pdftotext`"),
    (None, rb"\x89PNG\r\n|\xff\xd8\xff|GIF8[79]a.{0,64}\0", "an image. Give text, or features in a table or as libsvm"),
)
# These are text, so a document in class folders may be one.
_TEXT_KINDS = (
    (
        r"(?:\s*+%[^\n]*+)*+\s*+@relation\s[^\n]*+(?:\s*+%[^\n]*+)*+\s*+@attribute\s",
        f"an ARFF file. Convert it with Weka's CSVSaver, or load it with `scipy.io.arff` or liac-arff and {_AS_CSV}",
    ),
    (r"%%MatrixMarket\s", f"a Matrix Market file. Load it with `scipy.io.mmread`, and write it with {_AS_SVM}"),
    (
        r"\s*+<(?:\?xml\s|!doctype html|html[\s>])",
        f"XML or HTML. If a download failed, fetch it again; or load it, as with `pandas.read_xml`, and {_AS_CSV}",
    ),
    (r"version https://git-lfs", "a Git LFS pointer, not the data. Fetch that with `git lfs pull`"),
)
_SURELY_TEXT = re.compile(rb"(?!%PDF|<stata|\$FL|MATLAB)[\t\n\r -~]*")


def binary_kind(head: bytes) -> tuple[str | None, str | None]:
    """The kind of file, if it is one that we read and is not text; and, unless it is text, what to say of it."""
    if not _SURELY_TEXT.fullmatch(head[:300]):
        for kind, start, what in _KINDS:
            if re.match(start, head, re.DOTALL):
                return kind, what
    return None, None


def unread_text(head: str) -> str | None:
    """What to say of text in a format that we don't read."""
    if head.lstrip()[:1] not in ("%", "@", "<", "v"):
        return None
    return next((what for start, what in _TEXT_KINDS if re.match(start, head, re.IGNORECASE)), None)
