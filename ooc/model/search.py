"""Finding hashed keys in a sorted array."""

from __future__ import annotations

import numpy as np

from ooc_ingest.base.jit import inlined

SEARCHES = 32


def plain(array: np.ndarray, dtype: type) -> np.ndarray:
    """Contiguous, aligned and writable: a kernel would be compiled anew for any other kind of array."""
    return array if array.dtype == dtype and array.flags.carray else np.array(array, dtype)


@inlined
def search_keys(known: np.ndarray, keys: np.ndarray, first: int, places: np.ndarray) -> int:
    """Set `places` to where `known` would hold the keys from `first` on, SEARCHES at most. Returns how many.

    The binary searches run side by side so that their cache misses overlap, and without branches, since hashed keys
    come in no order that could be guessed.
    """
    count, size = min(SEARCHES, len(keys) - first), len(known)
    for search in range(count):
        places[search] = 0
    while size > 1:
        half = np.uint64(size // 2)
        for search in range(count):
            places[search] += half * np.uint64(known[places[search] + half] <= keys[first + search])
        size -= size // 2
    return count
