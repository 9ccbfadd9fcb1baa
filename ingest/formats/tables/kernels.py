"""The compiled steps from a table's cells to rows of features. Strings come as a buffer and ranges of it."""

from __future__ import annotations

import numpy as np

from ooc_ingest.base.jit import helper, lean_kernel
from ooc_ingest.features.families import HASH_BITS
from ooc_ingest.features.hashing import avalanche, load64, name_key, xxh64
from ooc_ingest.features.names import copy_bytes, write_decimal
from ooc_ingest.features.vocabulary import NAMED, Vocabulary, intern_key
from ooc_ingest.formats.numbers import parse_number

NO_FEATURE = -1

_NEWLINE, _QUOTE, _SPACE, _PLUS, _MINUS, _POINT, _COLON, _NINE, _T, _F = b'\n" +-.:9TF'
_FAMILY_MASK = np.uint64((1 << HASH_BITS) - 1)
_ODD = np.uint64(0xD6E8FEB86659FD93)  # any odd number without a pattern


@helper
def _identity(data: np.ndarray, start: int, stop: int) -> np.uint64:
    """A word that stands for a string. Up to seven bytes are the word themselves, with their count."""
    length = stop - start
    if length > 7:
        return xxh64(data, start, stop)
    if start + 8 <= len(data):
        word = load64(data, start) & ((np.uint64(1) << np.uint64(8 * length)) - np.uint64(1))
    else:
        word = np.uint64(0)
        for place in range(length):
            word |= np.uint64(data[start + place]) << np.uint64(8 * place)
    return word | (np.uint64(length) << np.uint64(56))


@lean_kernel
def cut_lines(data: np.ndarray, marks: np.ndarray, starts: np.ndarray, stops: np.ndarray, is_plain: np.ndarray) -> None:
    """Note the cells, [columns, lines], that end at the `marks`: the places of the delimiters and the newlines.

    A plain line has every column. If a cell starts with a quote, it ends with one and has none between.
    """
    line = column = start = 0
    for stop in marks:
        first, quotes = data[np.uint64(start)], 0
        if (first == _QUOTE) | (first == _SPACE):
            for at in range(start, stop):
                quotes += data[np.uint64(at)] == _QUOTE
            if quotes and not (quotes == 2 and first == _QUOTE and data[stop - 1] == _QUOTE):
                is_plain[line], quotes = False, 0
        if column < len(starts):
            starts[np.uint64(column), np.uint64(line)] = start + (quotes >> 1)
            stops[np.uint64(column), np.uint64(line)] = stop - (quotes >> 1)
        column, start = column + 1, stop + 1
        if data[np.uint64(stop)] == _NEWLINE:
            is_plain[line] &= column == len(starts)
            line, column = line + 1, 0


@lean_kernel
def encode_strings(
    data: np.ndarray,
    starts: np.ndarray,
    stops: np.ndarray,
    fields: np.ndarray,
    cache: np.ndarray,
    first_code: int,
    firsts: np.ndarray,
    codes: np.ndarray,
) -> int:
    """Give cells of one field and string one code, and note each new code's first cell. Returns how many are new.

    `cache` has a key and its code in each of its rows. A key takes the place of any other, so the loop doesn't branch
    on what it finds, and a string may now and then get a second code.
    """
    count, mask = 0, np.uint64(len(cache) - 1)
    for cell in range(len(starts)):
        key = _identity(data, starts[cell], stops[cell]) ^ (np.uint64(fields[cell] + 1) * _ODD)
        slot = ((key * _ODD) >> np.uint64(48)) & mask
        is_new = np.uint64(cache[slot, 0] != key)
        code = is_new * np.uint64(first_code + count) + (np.uint64(1) - is_new) * cache[slot, 1]
        cache[slot, 0], cache[slot, 1] = key, code
        codes[cell], firsts[np.uint64(count)] = code, cell
        count += np.int64(is_new)  # type: ignore[assignment]
    return count


@lean_kernel
def find_respelt(data: np.ndarray, starts: np.ndarray, stops: np.ndarray, found: np.ndarray) -> None:
    """Mark the categories that may have another spelling: all but plain ASCII that is no number, time or truth."""
    for cell in range(len(starts)):
        start, stop = starts[cell], stops[cell]
        found[cell] = False
        if start == stop:
            continue
        first = data[start]
        unusual = first <= _SPACE or data[stop - 1] <= _SPACE
        unusual |= (first == _T and stop - start == 4) or (first == _F and stop - start == 5)
        has_mark = False
        for at in range(start, stop):
            byte = data[np.uint64(at)]
            unusual |= (byte == 0) | (byte >= 0x80)
            has_mark |= (byte == _PLUS) | (byte == _MINUS) | (byte == _POINT) | (byte == _COLON)
        found[cell] = unusual or (has_mark and _PLUS <= first <= _NINE)


@lean_kernel
def intern_features(
    vocabulary: Vocabulary,
    data: np.ndarray,
    starts: np.ndarray,
    stops: np.ndarray,
    fields: np.ndarray,
    prefixes: np.ndarray,
    prefix_offsets: np.ndarray,
    first_keys: np.ndarray,
    name: np.ndarray,
    columns: np.ndarray,
) -> None:
    """Write the column of each string's feature, whose name is its field's prefix and the string.

    A field's first key is 0 if it has no family. `name` has room for the longest name.
    """
    zero = np.int64(0)
    for cell in range(len(starts)):
        field = np.uint64(fields[cell])
        end = copy_bytes(prefixes, prefix_offsets[field], prefix_offsets[field + np.uint64(1)], name, zero)
        end = copy_bytes(data, starts[cell], stops[cell], name, end)
        key = name_key(name, zero, end, NAMED)
        if first_keys[field]:
            key = first_keys[field] + (key & _FAMILY_MASK)
        columns[cell] = intern_key(vocabulary, key, name, zero, end)


@lean_kernel
def count_entries(
    rows: np.ndarray,
    codes: np.ndarray,
    column_of_code: np.ndarray,
    value_bits: np.ndarray,
    keys: np.ndarray,
    counts: np.ndarray,
    hashes: np.ndarray,
) -> None:
    """Add each entry to its row's count and hash. `value_bits` is empty if all values are 1."""
    for entry in range(len(rows)):
        row, column = np.uint64(rows[entry]), column_of_code[np.uint64(codes[entry])]
        if column != NO_FEATURE:
            bits = np.uint64(value_bits[entry]) if len(value_bits) else np.uint64(0)
            counts[row] += 1
            hashes[row] += avalanche(keys[np.uint64(column)] + bits)


@lean_kernel
def place_entries(
    rows: np.ndarray,
    codes: np.ndarray,
    column_of_code: np.ndarray,
    values: np.ndarray,
    cursors: np.ndarray,
    out_columns: np.ndarray,
    out_values: np.ndarray,
) -> None:
    """Write each entry at its row's cursor. `values` is empty if all are 1, and `out_values` is then left as it is."""
    for entry in range(len(rows)):
        row, column = np.uint64(rows[entry]), column_of_code[np.uint64(codes[entry])]
        if column != NO_FEATURE:
            place = np.uint64(cursors[row])
            cursors[row] += 1
            out_columns[place] = column
            if len(values):
                out_values[place] = values[entry]


@lean_kernel
def parse_numbers(data: np.ndarray, starts: np.ndarray, stops: np.ndarray, values: np.ndarray) -> None:
    for cell in range(len(starts)):
        values[cell] = parse_number(data, starts[cell], stops[cell])


@lean_kernel
def write_integers(magnitudes: np.ndarray, negative: np.ndarray, data: np.ndarray, offsets: np.ndarray) -> None:
    for cell in range(len(magnitudes)):
        data[offsets[cell]] = _MINUS
        offsets[cell + 1] = write_decimal(magnitudes[cell], data, offsets[cell] + np.int64(negative[cell]))


@lean_kernel
def hash_strings(data: np.ndarray, starts: np.ndarray, stops: np.ndarray, hashes: np.ndarray) -> None:
    for cell in range(len(starts)):
        hashes[cell] = xxh64(data, starts[cell], stops[cell]) if starts[cell] < stops[cell] else np.uint64(0)
