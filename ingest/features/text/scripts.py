"""What each character does in a word, under each of the rules that a recipe's `spelling` names."""

from __future__ import annotations

import unicodedata
from bisect import bisect
from typing import NamedTuple

import numpy as np

from ooc_ingest.features.spelling import EMOJI_ARE_WORDS, MARKS_JOIN_WORDS, UNSPACED_LETTERS_ARE_WORDS
from ooc_ingest.features.text.characters import CODE_POINTS, PAGE, pages_in

IN_WORD, JOINS = 1, 2  # bits of a role: the character is in a word, and that goes on if the next one joins too
UNKNOWN, SEPARATOR, MARK = 0, 4, 8
LETTER, SYMBOL, WHOLE_WORD = IN_WORD | JOINS, IN_WORD, IN_WORD | MARK

# The blocks of the scripts that are written without spaces: where each starts, and where it stops.
UNSPACED = (
    *(0x0E00, 0x0F00),  # Thai, Lao
    *(0x1000, 0x10A0),  # Myanmar
    *(0x1780, 0x1800),  # Khmer
    *(0x3000, 0x3100),  # ideographic signs and numerals, kana
    *(0x31F0, 0x3200),  # kana
    *(0x3400, 0xA000),  # Han
    *(0xA9E0, 0xAA00),  # Myanmar
    *(0xAA60, 0xAA80),  # Myanmar
    *(0xF900, 0xFB00),  # Han
    *(0xFF66, 0xFFA0),  # half-width kana
    *(0x1AFF0, 0x1B170),  # kana
    *(0x20000, 0x40000),  # Han
)
_COMMON_HAN = slice(0x4E00, 0xA000)
_EMOJI = range(0x1F000, 0x1FB00)  # with those that are newer than Python's tables
_PICTOGRAPHS = range(0x2190, 0x2C00)  # the older emoji are among these
_HALF_WIDTH_VOICING = "\uff9e\uff9f"  # letters to Unicode, but marks in use


class WordRules(NamedTuple):
    """The fields of a recipe that say what a word is."""

    spelling: int
    punctuation: bool = False


_ROLES: dict[WordRules, np.ndarray] = {}


def word_roles(rules: WordRules) -> np.ndarray:
    """The role of each code point. Beyond ASCII it is UNKNOWN until `learn_roles` has met it."""
    if rules not in _ROLES:
        roles = np.zeros(CODE_POINTS, np.uint8)
        roles[_COMMON_HAN] = _role("\u4e00", rules)
        _fill(roles, 0, rules)
        _ROLES.setdefault(rules, roles)  # Unlike functools.cache, this gives threads that race the same array.
    return _ROLES[rules]


def learn_roles(rules: WordRules, text: np.ndarray) -> None:
    roles = word_roles(rules)
    for start in pages_in(text):
        if not roles[start : start + PAGE].all():
            _fill(roles, start, rules)


def unspaced_letters(data: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Which of the characters at these places in UTF-8 are in a script without spaces. Rare Han is left out."""
    first, second, third = (data.take(starts + at, mode="clip").astype(np.int64) for at in range(3))
    codes = (first & 0x0F) << 12 | (second & 0x3F) << 6 | third & 0x3F
    return (first >> 4 == 0xE) & (np.searchsorted(UNSPACED, codes, "right") % 2 == 1)


def _fill(roles: np.ndarray, start: int, rules: WordRules) -> None:
    roles[start : start + PAGE] = [_role(chr(code), rules) for code in range(start, start + PAGE)]


def _role(character: str, rules: WordRules) -> int:
    code, category = ord(character), unicodedata.category(character)
    if rules.spelling >= MARKS_JOIN_WORDS and (category[0] == "M" or character in _HALF_WIDTH_VOICING):
        return MARK
    if character.isalnum() or character == "_":
        return WHOLE_WORD if rules.spelling >= UNSPACED_LETTERS_ARE_WORDS and bisect(UNSPACED, code) % 2 else LETTER
    if rules.spelling >= EMOJI_ARE_WORDS and (code in _EMOJI or (category == "So" and code in _PICTOGRAPHS)):
        return SYMBOL
    return SYMBOL if rules.punctuation and category[0] in "PS" else SEPARATOR
