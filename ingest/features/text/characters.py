"""Python's idea of a letter, a digit and lower case, in a form that kernels can use on UTF-8."""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence
from functools import cache, partial

import numpy as np

from ooc_ingest.base.batch import Strings
from ooc_ingest.base.jit import helper
from ooc_ingest.features.text.mapping import mapped

ALPHA, DIGIT, LOWER, UPPER, ALNUM, PUNCTUATION, SPACE = (1 << bit for bit in range(7))

CODE_POINTS = 0x110000
PAGE = 128  # tables by code point are filled as needed, so many at a time. The whole would take a second

_CLASSES = np.zeros(CODE_POINTS, np.uint8)


def character_classes(data: np.ndarray) -> np.ndarray:
    """The class bits by code point, which are right for every character in `data`."""
    for start in pages_in(data):
        _describe(start)
    return _CLASSES


def pages_in(data: np.ndarray) -> list[int]:
    """The first code points of the pages that some UTF-8 text uses, and of ASCII's."""
    beyond_ascii = data[data >= 0x80].tobytes().decode()
    met = np.zeros(CODE_POINTS // PAGE, np.bool_)
    met[np.frombuffer(beyond_ascii.encode("utf-32-le"), np.uint32) // PAGE] = met[0] = True
    return (np.flatnonzero(met) * PAGE).tolist()


@cache
def _describe(start: int) -> None:
    characters = list(map(chr, range(start, start + PAGE)))
    bits = np.zeros(len(characters), np.uint8)
    for bit, test in (
        (ALPHA, str.isalpha),
        (DIGIT, str.isdecimal),
        (LOWER, str.islower),
        (UPPER, str.isupper),
        (ALNUM, str.isalnum),
        (SPACE, str.isspace),
        (PUNCTUATION, lambda character: unicodedata.category(character)[0] in "PS"),
    ):
        bits[np.fromiter(map(test, characters), np.bool_, len(characters))] |= bit
    _CLASSES[start : start + PAGE] = bits


@helper
def code_point(data: np.ndarray, at: int) -> tuple[int, int]:
    """The character that starts at `at` in valid UTF-8, and where the next one starts."""
    code = np.int64(data[at])
    size = 1
    if code >= 0x80:
        size = 2 if code < 0xE0 else 3 if code < 0xF0 else 4
        code &= 0x7F >> size
        for i in range(1, size):
            code = (code << 6) | (data[at + i] & 0x3F)
    return code, at + size  # type: ignore[return-value]


@helper
def lower_ascii(byte: np.uint8) -> np.uint8:
    return np.uint8(byte + 32 * (np.uint8(byte - 65) < 26))


def clean(text: str) -> str:
    """Composed, as text from files is, and without the lone surrogates that JSON and Python allow."""
    return text if text.isascii() else unicodedata.normalize("NFC", text.encode(errors="replace").decode())


def pack(strings: Sequence[str], lower: bool = False) -> Strings:
    """The strings, cleaned, in one buffer. It takes no Python step for each string."""
    if not strings:
        return Strings.of([])
    joined = "\0".join(strings)
    if joined.count("\0") >= len(strings):
        joined = "\0".join(string.replace("\0", " ") for string in strings)
    data = joined.encode(errors="replace")
    del joined
    if not data.isascii():
        data = mapped(data, partial(unicodedata.normalize, "NFC"))
    data = lower_case(data) if lower else data
    ends = np.flatnonzero(np.frombuffer(data, np.uint8) == 0)
    offsets = np.concatenate(([0], ends - np.arange(len(ends)), [len(data) - len(ends)]))
    return Strings(np.frombuffer(bytearray(data.replace(b"\0", b"")), np.uint8), offsets)


def lower_case(data: bytes) -> bytes:
    return data.lower() if data.isascii() else mapped(data, str.lower)


def lowered(strings: Strings) -> Strings:
    data = strings.data.tobytes()
    if data.isascii():
        return Strings(np.frombuffer(bytearray(data.lower()), np.uint8), strings.offsets)
    return pack(np.insert(strings.data, strings.offsets[1:-1], 0).tobytes().decode().split("\0"), lower=True)
