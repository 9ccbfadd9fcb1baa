"""Runs of terms as features named `column=terms`, and of characters as `column=#<ab`, hashed in compiled code.

Most of the time goes in waiting for the vocabulary's table, which is larger than the cache. So names are taken in
groups: all are written, then all are hashed and their slots fetched ahead, and only then are they looked up.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ooc_ingest.base.batch import Strings
from ooc_ingest.base.jit import helper, lean_kernel
from ooc_ingest.base.prefetch import prefetch
from ooc_ingest.features.hashing import name_key
from ooc_ingest.features.text.words import Terms
from ooc_ingest.features.vocabulary import _GOLDEN, FULL, NAMED, Vocabulary, intern_key

CHARACTERS, _WORD_START, _WORD_END = b"#<>"  # no word holds any of these
GROUP_NAMES, GROUP_BYTES = 256, 1 << 13
STEP = 16  # bytes copied at once. Both sides of a copy have as many to spare


def intern_terms(
    vocabulary: Vocabulary,
    terms: Terms,
    prefixes: Strings,
    prefix_of_cell: np.ndarray,
    at: np.ndarray,
    columns: np.ndarray,
) -> bool:
    """Write cell i's features to `columns` from at[i] on, unless that is negative. False if the vocabulary is full."""
    spare = np.zeros(STEP, np.uint8)
    data = np.concatenate((prefixes.data, terms.data, spare))
    cells = terms.starts, terms.indptr, *terms.lengths, prefixes.offsets, prefix_of_cell, at
    names = np.empty(GROUP_BYTES + len(data) + STEP, np.uint8)
    group = names, np.zeros((GROUP_NAMES + 1, 2), np.int64), np.empty(GROUP_NAMES, np.uint64)
    return intern_cells(vocabulary, data, len(prefixes.data), *cells, *group, columns)


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    return builder.gep(context.make_array(array_type)(context, builder, array).data, [index])


@intrinsic
def _move_step(_: Any, source: Any, start: Any, target: Any, at: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector = ir.PointerType(ir.VectorType(ir.IntType(8), STEP))
        read, written = (_address(context, builder, signature.args[i], *arguments[i : i + 2]) for i in (0, 2))
        builder.store(builder.load(builder.bitcast(read, vector), align=1), builder.bitcast(written, vector), align=1)

    return types.void(source, types.int64, target, types.int64), generate


@helper
def copy_steps(source: np.ndarray, start: int, stop: int, target: np.ndarray, at: int) -> int:
    for done in range(0, stop - start, STEP):
        _move_step(source, start + done, target, at + done)  # type: ignore[call-arg]
    return at + stop - start


@lean_kernel
def _intern_group(
    vocabulary: Vocabulary, names: np.ndarray, held: np.ndarray, count: int, keys: np.ndarray, columns: np.ndarray
) -> bool:
    """held[i] is where name i starts, and the place of its column."""
    for i in range(count):
        keys[i] = name_key(names, held[i, 0], held[i + 1, 0], NAMED)
        prefetch(vocabulary.slots, (keys[i] * _GOLDEN) >> np.uint64(64 - vocabulary.state[1]))
    for i in range(count):
        column = intern_key(vocabulary, keys[i], names, held[i, 0], held[i + 1, 0])
        if column == FULL:
            return False
        columns[np.uint64(held[i, 1])] = column
    return True


@lean_kernel
def intern_cells(
    vocabulary: Vocabulary,
    data: np.ndarray,
    terms_at: int,
    starts: np.ndarray,
    indptr: np.ndarray,
    ngrams: int,
    fewest_chars: int,
    most_chars: int,
    prefix_offsets: np.ndarray,
    prefix_of_cell: np.ndarray,
    at: np.ndarray,
    names: np.ndarray,
    held: np.ndarray,
    keys: np.ndarray,
    columns: np.ndarray,
) -> bool:
    count = end = np.int64(0)
    for cell in range(len(at)):
        position = at[cell]
        if position < 0:
            continue
        prefix_start, prefix_stop = prefix_offsets[prefix_of_cell[cell]], prefix_offsets[prefix_of_cell[cell] + 1]
        for first in range(indptr[cell], indptr[cell + 1]):
            for last in range(first, min(first + ngrams, indptr[cell + 1])):
                end = copy_steps(data, prefix_start, prefix_stop, names, end)
                end = copy_steps(data, terms_at + starts[first], terms_at + starts[last + 1] - 1, names, end)
                held[count, 1], held[count + 1, 0] = position, end
                count += 1
                position += 1
                if count == GROUP_NAMES or end >= GROUP_BYTES:
                    if not _intern_group(vocabulary, names, held, count, keys, columns):
                        return False
                    count = end = np.int64(0)
            # The bytes on either side of the word stand for its ends.
            before, after = terms_at + starts[first] - 1, terms_at + starts[first + 1]
            for start in range(before, after if most_chars else before):
                if start > before and data[np.uint64(start)] & 0xC0 == 0x80:
                    continue
                stop, length = start, 0
                while stop < after and length < most_chars:
                    stop += 1
                    length += 1
                    while stop < after and data[np.uint64(stop)] & 0xC0 == 0x80:
                        stop += 1
                    if length < fewest_chars or (length == 1 and (start == before or stop == after)):
                        continue
                    mark = copy_steps(data, prefix_start, prefix_stop, names, end)
                    end = copy_steps(data, start, stop, names, mark + 1)
                    names[np.uint64(mark)] = CHARACTERS
                    if start == before:
                        names[np.uint64(mark + 1)] = _WORD_START
                    if stop == after:
                        names[np.uint64(end - 1)] = _WORD_END
                    held[count, 1], held[count + 1, 0] = position, end
                    count += 1
                    position += 1
                    if count == GROUP_NAMES or end >= GROUP_BYTES:
                        if not _intern_group(vocabulary, names, held, count, keys, columns):
                            return False
                        count = end = np.int64(0)
    return _intern_group(vocabulary, names, held, count, keys, columns)
