"""What %x, %t, %m and %s make of each distinct token."""

from __future__ import annotations

import numpy as np

from ooc_ingest.base.batch import Strings
from ooc_ingest.base.jit import lean_kernel
from ooc_ingest.features.names import copy_bytes
from ooc_ingest.features.template.syntax import Regex, View
from ooc_ingest.features.text.characters import (
    ALNUM,
    ALPHA,
    DIGIT,
    LOWER,
    PUNCTUATION,
    SPACE,
    UPPER,
    character_classes,
    code_point,
    lowered,
)

_CLASS_OF = {"a": ALPHA, "d": DIGIT, "l": LOWER, "p": PUNCTUATION, "s": SPACE, "u": UPPER, "w": ALNUM}
_CHARACTER, _IN_CLASS, _NOT_IN_CLASS = range(3)
_ONCE, _OPTIONAL, _REPEATED = range(3)
_ANSWERS = b"truefalse"


def apply_view(view: View, tokens: Strings) -> Strings:
    if view.command == "x":
        return lowered(tokens) if view.lower else tokens
    classes = character_classes(tokens.data)
    data = np.empty(len(tokens.data) + len(_ANSWERS) * len(tokens), np.uint8)
    offsets = np.zeros(len(tokens) + 1, np.int64)
    if view.regex is None:
        _shapes(tokens.data, tokens.offsets, classes, data, offsets)
    else:
        program = _program(view.regex)
        spans, ends = np.empty((len(tokens), 2), np.int64), np.empty(len(program) + 1, np.int64)
        _search(tokens.data, tokens.offsets, classes, program, view.regex.at_start, view.regex.at_end, ends, spans)
        if view.command == "t":
            answers = np.frombuffer(bytearray(_ANSWERS), np.uint8)
            _gather(answers, np.where(spans[:, :1] >= 0, [0, 4], [4, 9]), data, offsets)
        else:
            _gather(tokens.data, spans, data, offsets)
    result = Strings(data[: offsets[-1]], offsets)
    return lowered(result) if view.lower else result


def _program(regex: Regex) -> np.ndarray:
    """int64 [atoms, 3]: the kind of test, its argument, and how often it applies."""
    program = np.empty((len(regex.atoms), 3), np.int64)
    for row, (atom, count) in zip(program, regex.atoms, strict=True):
        if atom == ".":
            row[:2] = _NOT_IN_CLASS, 0
        elif len(atom) == 2 and atom[1].lower() in _CLASS_OF:
            row[:2] = _IN_CLASS if atom[1].islower() else _NOT_IN_CLASS, _CLASS_OF[atom[1].lower()]
        else:
            row[:2] = _CHARACTER, ord(atom[-1])
        row[2] = {"": _ONCE, "?": _OPTIONAL, "*": _REPEATED}[count]
    return program


@lean_kernel
def _search(
    data: np.ndarray,
    offsets: np.ndarray,
    classes: np.ndarray,
    program: np.ndarray,
    at_start: bool,
    at_end: bool,
    ends: np.ndarray,
    spans: np.ndarray,
) -> None:
    """Each token's leftmost match, or (-1, -1). As in Wapiti, `?` takes a character if it can and `*` if it must.

    Going from the token's end to its start, ends[i] is where the match of atoms i, i + 1, ... from the present
    position ends, or -1. Nothing backtracks, so the time is atoms x characters for any expression.
    """
    atoms = len(program)
    for token in range(len(spans)):
        start, stop = offsets[token], offsets[token + 1]
        spans[token, 0] = spans[token, 1] = -1
        for i in range(atoms + 1):
            ends[i] = -1
        for at in range(stop, start - 1, -1):
            if at < stop and data[at] & 0xC0 == 0x80:
                continue
            code = code_point(data, at)[0] if at < stop else 0
            rest_after = ends[atoms]
            ends[atoms] = at if at == stop or not at_end else -1
            for i in range(atoms - 1, -1, -1):
                if program[i, 0] == _CHARACTER:
                    fits = code == program[i, 1]
                else:
                    fits = (classes[code] & program[i, 1] != 0) == (program[i, 0] == _IN_CLASS)
                same_after = ends[i]
                if program[i, 2] == _REPEATED:
                    ends[i] = same_after if fits and ends[i + 1] < 0 else ends[i + 1]
                elif fits and rest_after >= 0:
                    ends[i] = rest_after
                else:
                    ends[i] = ends[i + 1] if program[i, 2] == _OPTIONAL else -1
                rest_after = same_after
            if ends[0] >= 0 and (at == start or not at_start):
                spans[token, 0], spans[token, 1] = at, ends[0]


@lean_kernel
def _gather(source: np.ndarray, spans: np.ndarray, data: np.ndarray, offsets: np.ndarray) -> None:
    for i in range(len(spans)):
        offsets[i + 1] = copy_bytes(source, spans[i, 0], spans[i, 1], data, offsets[i])


@lean_kernel
def _shapes(source: np.ndarray, bounds: np.ndarray, classes: np.ndarray, data: np.ndarray, offsets: np.ndarray) -> None:
    """A run of capitals is X, of other letters x, of digits d, and of one other character that character."""
    end = 0
    for token in range(len(bounds) - 1):
        at, last = bounds[token], -1
        while at < bounds[token + 1]:
            code, after = code_point(source, at)
            bits = classes[code]
            mark = 88 if bits & UPPER else 120 if bits & ALPHA else 100 if bits & DIGIT else code
            if mark != last and mark < 0x80:
                data[end] = mark
                end += 1
            elif mark != last:
                end = copy_bytes(source, at, after, data, end)
            at, last = after, mark
        offsets[token + 1] = end
