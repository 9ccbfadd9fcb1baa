"""Kernels against the same functions run by Python."""

import gc
import sys

import numba
import numpy as np
import pytest

from ooc_ingest.base.compiler import uses_own_steps
from ooc_ingest.base.jit import _compiler_options, helper, inlined

compiled = numba.njit(**_compiler_options())


@helper
def clipped(value, limit):
    return min(max(value, -limit), limit, 100)


@inlined
def tail(values, count):
    return values[len(values) - count :]


def indexing(table, flags, picks):
    """Negative, unsigned and narrow indices, a variable that is set on one path only, and a swap in a loop."""
    a, b, total = 1, 2.5, 0.0
    for at, pick in enumerate(picks):
        if at == 0:
            first = table[pick, -1]
        table[np.uint8(at), pick] += clipped(table[-1 - at, np.uint64(at)], 7) + first**2
        flags[pick] = not flags[pick - 1]
        a, b = b, a + table[at][0]
        total += table.T[at, pick] + len(table[1:]) + flags[-1]
    return a + 10 * b + 100 * total


def owning(values, count):
    kept = np.zeros((2, count), np.float32)
    for turn in range(3):
        fresh = np.empty(count)
        fresh[:] = tail(values, count) * 2 + turn
        kept[turn % 2] = fresh
    return kept, tail(values, 1)


def borrowing(values):
    total = 0.0
    for value in values[1:]:
        total += clipped(value, 2.0)
    return total


def unusual(values):
    return [value + 1 for value in values][-1]


def test_indexing_and_branches():
    def arguments():
        return np.arange(12, dtype=np.float32).reshape(3, 4), np.array([True, False, False]), np.array([-2, 2, 0], "i1")

    ours, theirs = arguments(), arguments()
    python = type(indexing)(indexing.__code__, globals() | {"clipped": clipped.py_func})
    assert compiled(indexing)(*ours) == pytest.approx(python(*theirs), rel=1e-6)
    assert all(map(np.array_equal, ours, theirs))


def test_arrays_are_freed_and_errors_raised():
    kernel, values = compiled(owning), np.arange(4.0)
    kept, last = kernel(values, 2)
    assert kept.dtype == np.float32 and kept.tolist() == [[6, 8], [5, 7]] and last.tolist() == [3]
    assert kept.base.refcount == 1
    del last
    references = sys.getrefcount(values)
    kernel(values, 2)
    assert sys.getrefcount(values) == references
    for count, message in ((-1, "negative"), (1 << 62, "too big")):
        with pytest.raises(ValueError, match=message):
            kernel(np.arange(4.0), count)


def test_a_kernel_that_only_borrows_counts_no_references():
    kernel = compiled(borrowing)
    assert kernel(np.array([9.0, -5, 1.5])) == -0.5 and gc.isenabled()
    if uses_own_steps():
        assert "NRT_" not in kernel.inspect_llvm(kernel.signatures[0])


def test_what_is_not_plain_is_left_to_numba():
    assert compiled(unusual)(np.arange(3)) == 3


def test_bounds_are_checked_on_request():
    with pytest.raises(IndexError):
        numba.njit(**_compiler_options(), boundscheck=True)(lambda values: values[len(values)])(np.ones(1))


@helper
def leaked_view(values):
    return values[1:]


def uses_a_view(count):
    values = np.full(count, 1.0)
    return leaked_view(values)[0]


def test_a_helper_that_returns_an_array_is_refused():
    """It counts no references, so its caller would free the array while it is still in use."""
    with pytest.raises(numba.TypingError, match="array"):
        compiled(uses_a_view)(4)
