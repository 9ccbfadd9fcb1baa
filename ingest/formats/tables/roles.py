"""What a column holds, judged from its name and its first cells, where no flag says."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import filterfalse
from typing import Any

import numpy as np

from ooc_ingest.features.labels import are_codes, normal_label
from ooc_ingest.formats.tables.cells import LISTS
from ooc_ingest.formats.tables.columns import (
    CATEGORY,
    CODE,
    DATE,
    IGNORED,
    LIST,
    MIXED,
    NESTED,
    NOT_FINITE,
    NUMBER,
    PLACEHOLDERS,
    SAMPLE_ROWS,
    TEXT,
    TIME,
)
from ooc_ingest.formats.tables.numbers import readings
from ooc_ingest.formats.tables.times import seconds_of, time_format

_FEWEST_ROWS = 10  # below which the cells of any column may all differ by chance
_MISSING = {"", *PLACEHOLDERS, *map(str.upper, PLACEHOLDERS), *map(str.title, PLACEHOLDERS)}
_PLAIN_NUMBER = re.compile(r"-?[0-9]+(\.[0-9]+)?")
_LEADING_ZERO = re.compile(r"0[0-9]+")
_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}([T ][0-9].*)?")
_TWO_WORDS = re.compile(r"[^\W\d]{2}\S*\s+\S|\S\s+\S*[^\W\d]{3}")
UNSPACED_LETTER = re.compile("[\u0e00-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff]")
_NAME_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
_ID_WORDS = {"id", "uid", "userid", "code", "zip", "zipcode", "postcode", "sku"}
_AMOUNT_WORDS = {"amount", "balance", "bytes", "cost", "count", "duration", "income", "length", "population", "price"}
_AMOUNT_WORDS |= {"quantity", "revenue", "salary", "size", "time", "timestamp", "total", "weight"}


def infer_role(name: str, cells: Sequence[Any], typed: bool) -> str:
    """The column's kind, or a narrower form of it. IGNORED if it only names or counts the rows.

    In a `typed` input, numbers don't come as strings.
    """
    if _is_called_text(name) and not any(isinstance(cell, int | float | dict) for cell in cells):
        return TEXT
    kind = _kind_of(cells[:SAMPLE_ROWS], typed)
    if kind == NUMBER:
        return _role_of_numbers(name, cells)
    role = form_of(cells, kind)
    if role not in (CATEGORY, CODE):
        return TIME if role == DATE else role
    strings = filled(cells)
    if time_format(dict.fromkeys(strings[:SAMPLE_ROWS])):
        return TIME
    if is_text(name, strings):
        return TEXT
    return IGNORED if _nearly_all_differ(strings) else role


def form_of(cells: Sequence[Any], kind: str) -> str:
    """The kind, or a narrower form of it."""
    if kind not in (CATEGORY, MIXED):
        return kind
    cells = cells[:SAMPLE_ROWS]
    if any(issubclass(given, (dict, *LISTS)) for given in set(map(type, cells))):
        return LIST if kind == CATEGORY else NESTED
    strings = set(filled(cells))
    if kind == CATEGORY and strings and all(map(_DATE.fullmatch, strings)):
        return DATE
    return CODE if kind == CATEGORY and are_codes(strings) else kind


def format_of_times(cells: Sequence[Any]) -> str | None:
    """For times that are not written as ISO has them."""
    return time_format(dict.fromkeys(filled(cells[:SAMPLE_ROWS])))


def sole_role(cells: Sequence[Any], typed: bool) -> str:
    """For a column that would be left out, in a table that has no other feature: it is what the user has."""
    return NUMBER if _kind_of(cells[:SAMPLE_ROWS], typed) == NUMBER else TEXT


def filled(cells: Sequence[Any]) -> list[str]:
    """The strings among the cells, without those that stand for a missing value."""
    strings = cells if set(map(type, cells)) == {str} else [cell for cell in cells if isinstance(cell, str)]
    return list(filterfalse(_MISSING.__contains__, map(str.strip, strings)))


def is_text(name: str, strings: Sequence[str]) -> bool:
    """Whether a column of strings is worth splitting into words. Cells that repeat must be long, or share words."""
    strings = strings[:SAMPLE_ROWS]
    if not strings or _is_called_text(name):
        return bool(strings)
    distinct = {cell[:400] for cell in strings}
    joined = " ".join(distinct)
    # A word of a script without spaces has about two letters.
    words = (len(joined.split()) + len(UNSPACED_LETTER.findall(joined)) / 2) / len(distinct)
    worded = sum(bool(_TWO_WORDS.search(cell)) or len(UNSPACED_LETTER.findall(cell)) > 5 for cell in distinct)
    if 2 * worded <= len(distinct):
        return False
    share = len(distinct) / len(strings)
    if len(distinct) < _FEWEST_ROWS:
        return words >= (3 if share == 1 else 8)
    share_words = 2 * len(set(joined.split())) <= len(joined.split())
    return share >= 0.8 or (share >= 0.2 and words >= 4) or (share_words and words >= 2.5) or words >= 8


def _is_called_text(name: str) -> bool:
    return _last_word(name) == "text"


def _last_word(name: str) -> str:
    """`shopID`, `shop_id` and `Shop Id 2` all end in `id`."""
    return "".join(_NAME_WORD.findall(name)[-1:]).lower()


def _kind_of(cells: Sequence[Any], typed: bool) -> str:
    strings = filled(cells)
    written = set(strings)
    if written and all(seconds_of(cell) is not None for cell in written):
        return NUMBER
    if typed:
        # A number in quotes is a code, unless it has a fraction. But no writer of numbers spells one in two ways.
        if all(map(_PLAIN_NUMBER.fullmatch, written)) and any("." in cell for cell in written):
            return CATEGORY if len(set(map(normal_label, written))) < len(written) and are_codes(written) else NUMBER
        numbers = sum(type(cell) in (int, float) for cell in cells)
        if numbers and numbers >= len(strings):
            return NUMBER
        return CATEGORY if strings else MIXED
    if not strings:
        return MIXED
    if any(map(_LEADING_ZERO.fullmatch, written)):  # codes, such as postcodes
        return CATEGORY
    numeric = {
        cell for cell in written if _PLAIN_NUMBER.fullmatch(cell) or readings(cell) or NOT_FINITE.fullmatch(cell)
    }
    return NUMBER if 2 * sum(cell in numeric for cell in strings) >= len(strings) else CATEGORY


def _nearly_all_differ(cells: Sequence[Any]) -> bool:
    """A large sample is only the start of a table, where a few repeats mean many further down."""
    least_share = 0.995 if len(cells) >= SAMPLE_ROWS else 0.95
    return len(cells) >= _FEWEST_ROWS and len(set(cells)) >= least_share * len(cells)


def _role_of_numbers(name: str, cells: Sequence[Any]) -> str:
    given = [cell for cell in cells if type(cell) in (int, float)] or filled(cells)
    try:
        numbers = np.array(given, np.float64)
    except (ValueError, OverflowError):  # thousands marks, units and the like, which ids don't have
        return NUMBER
    if len(numbers) < _FEWEST_ROWS or not np.isfinite(numbers).all() or (numbers != np.round(numbers)).any():
        return NUMBER
    if _last_word(name) in _ID_WORDS:
        return IGNORED if _nearly_all_differ(given) else CATEGORY
    if _last_word(name) in _AMOUNT_WORDS:
        return NUMBER
    values, counts = np.unique(numbers, return_counts=True)
    if len(values) == len(numbers):
        return IGNORED if _are_serial_numbers(numbers) else NUMBER
    return CATEGORY if _are_ids(values, counts) else NUMBER


def _are_serial_numbers(numbers: np.ndarray) -> bool:
    """Whether different whole numbers count the rows, or lie too close together to all differ by chance."""
    steps = np.diff(numbers)
    expected_repeats = len(numbers) ** 2 / (2 * (np.ptp(numbers) + 1))
    return bool((steps == 1).all() or (steps == -1).all() or expected_repeats >= 8)


def _are_ids(values: np.ndarray, counts: np.ndarray) -> bool:
    """Whether whole numbers are names, and not amounts.

    An amount is about as common as its neighbours, unless it is zero or round. An id repeats while its neighbours
    don't. Small numbers that fill their range could be either, and stay numbers.
    """
    is_sparse = np.median(values) >= 100 and np.ptp(values) >= 5 * len(values)
    is_round = (values % 5 == 0) | (values % 100 == 99)
    mostly_none = counts[values <= 0].sum() >= 0.3 * counts.sum()
    if not is_sparse or mostly_none or values[0] < -1 or is_round.mean() >= 0.5:
        return False
    equal_pairs = (counts * (counts - 1) // 2)[~is_round].sum()
    neighbour_pairs = (counts[1:] * counts[:-1])[np.diff(values) == 1].sum()
    repeated_values = np.count_nonzero(counts[~is_round] > 1)
    # Categories tell nothing unless rows often share them.
    often_shared = equal_pairs >= 1e-4 * counts.sum() ** 2 or 2 * counts[counts > 1].sum() >= counts.sum()
    # Smooth amounts have two pairs of neighbours for each pair of equals.
    is_spiky = equal_pairs >= 2 * neighbour_pairs + 20 and repeated_values >= max(3, 0.05 * len(values))
    return bool(often_shared and is_spiky)
