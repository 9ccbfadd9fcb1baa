"""Class folders as one source: a folder a class, and a file a row."""

from __future__ import annotations

import base64
import hashlib
import io
import os
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack

from ooc_ingest.base.errors import DataError
from ooc_ingest.base.escaping import quoted
from ooc_ingest.base.limits import MAX_DOCUMENTS
from ooc_ingest.base.reading import Reading
from ooc_ingest.formats.decoding import text_pieces
from ooc_ingest.formats.listing import refuse_mixed_parts
from ooc_ingest.formats.source import Source
from ooc_ingest.formats.streams import Read

_FINGERPRINT_BYTES = 8


class Documents(Source):
    """It has no `path`, since no one file's times or bytes stand for it. An append knows each file by a fingerprint."""

    def __init__(self, name: str, files: Callable[[], Iterator[Source]], separator: str | None) -> None:
        super().__init__(name, None, 0)
        self._files, self._separator = files, separator or "/"
        self._is_new = b""  # for each file, once some are left out
        self._read = bytearray()  # fingerprints
        folders, size = set(), 0
        for count, file in enumerate(files(), 1):
            if count > MAX_DOCUMENTS:
                raise DataError(
                    f"{name} is over the limit of {MAX_DOCUMENTS:,} files for class folders. Give its folders as "
                    "several inputs with --format folders, or put the texts in a table."
                )
            folders.add(file.folder)
            size += file.size or 0
        self.size, self.limits, self._flat = size, file.limits, folders == {""}
        # Only the folders above the last count, since a class may be called train.
        refuse_mixed_parts(name, sorted({folder.rpartition("/")[0] for folder in folders}))
        # An archive has its classes in a folder of its own name, often with a README beside them.
        top = os.path.commonprefix([folder.split("/") for folder in folders if folder])  # noqa: RUF071
        is_wrapped = any(folder.count("/") >= len(top) for folder in folders) and (file.member or not separator)
        self._depth = len(top) if is_wrapped else max(len(top) - 1, 0) if file.member else 0
        nested = min((folder for folder in folders if folder.count("/") > self._depth), default=None)
        if nested and not separator:
            self.warning = (
                f"{name} has folders within its classes, which give labels such as {quoted(self._label(nested))}. "
                "Give the folder that holds the classes, or --label-path / if they form a taxonomy."
            )

    def _label(self, folder: str) -> str:
        return unicodedata.normalize("NFC", self._separator.join(folder.split("/")[self._depth :]))

    def documents(self, reading: Reading) -> Iterator[tuple[Source, str, bytes]]:
        """Each file, its label or else nothing, and its bytes. In a folder with none in it, the label is its name."""
        for number, file in enumerate(self._files()):
            if self._is_new[number : number + 1] == b"\0":
                continue
            label = self._label_of(file) if reading.labels_required or not self._flat else ""
            if not label and reading.labels_required:
                reading.warn(f"{file.name} is in no class's folder, so it was left out.")
                continue
            data = file.stored_bytes()
            self._read += _fingerprint(file, label, data)
            yield file, label, data

    def _label_of(self, file: Source) -> str:
        return class_of(file) if self._flat else self._label(file.folder)

    def leave_out(self, fingerprints: Iterable[str]) -> bool:
        import numpy as np

        known = b"".join(map(base64.b64decode, fingerprints))
        if not known:
            return True
        found = bytearray()
        for file in self._files():
            label = self._label_of(file)
            found += _fingerprint(file, label, file.stored_bytes()) if label else known[:_FINGERPRINT_BYTES]
        is_new = ~np.isin(np.frombuffer(found, np.uint64), np.frombuffer(known, np.uint64))
        self._is_new = is_new.tobytes()
        return bool(is_new.any())

    def fingerprints(self) -> str:
        return base64.b64encode(self._read).decode()


def class_of(file: Source) -> str:
    """The name of the folder that a file is in."""
    path = "" if file.path is None else os.path.abspath(file.name if file.member else file.path)
    return unicodedata.normalize("NFC", os.path.basename(os.path.dirname(path)))


def _fingerprint(file: Source, label: str, data: bytes) -> bytes:
    digest = hashlib.blake2b(ascii((label, os.path.basename(file.name))).encode(), digest_size=_FINGERPRINT_BYTES)
    digest.update(data)
    return digest.digest()


class _Loaded(Source):
    def __init__(self, file: Source, data: bytes) -> None:
        super().__init__(file.name, None, len(data))
        self._data, self.limits = data, file.limits

    def _reader(self, stack: ExitStack, reading: Reading | None, peek: bool) -> Read:
        return io.BytesIO(self._data).read


def document_text(file: Source, data: bytes, encoding: str | None) -> bytes:
    """A file's bytes as UTF-8. Past the limit on a line, only a little more than that is given."""
    if len(data) > file.limits.line_bytes or (
        data.isascii() and b"\0" not in data and not encoding and data[:4] != b"%PDF"
    ):
        return data
    text = bytearray()
    for piece in text_pieces(_Loaded(file, data), encoding):
        text += piece.data
        if len(text) > file.limits.line_bytes:
            break
    if b"\0" in text:
        raise DataError(f"{file.name} has a NUL byte, so it is damaged or not text. Remove it, or name its --encoding.")
    return bytes(text)
