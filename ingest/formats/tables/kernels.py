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

_SPACE, _PLUS, _MINUS, _POINT, _COLON, _ZERO, _NINE, _T, _F = b" +-.:09TF"
_FAMILY_MASK = np.uint64((1 << HASH_BITS) - 1)
_FIELD_STEP = np.uint64(0xD6E8FEB86659FD93)  # any odd number without a pattern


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
def encode_strings(
    vocabulary: Vocabulary,
    data: np.ndarray,
    starts: np.ndarray,
    stops: np.ndarray,
    fields: np.ndarray,
    field_of_code: np.ndarray,
    codes: np.ndarray,
) -> None:
    """Number the distinct pairs of a field and a string, so that later steps see each only once."""
    count = vocabulary.state[0]
    for cell in range(len(starts)):
        key = _identity(data, starts[cell], stops[cell]) ^ (np.uint64(fields[cell]) * _FIELD_STEP)
        code = intern_key(vocabulary, key, data, starts[cell], stops[cell])
        if code == count:
            field_of_code[np.uint64(code)] = fields[cell]
            count += 1
        codes[cell] = code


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
