"""The store's compiled loops. An empty `values` or `weights` array stands for all ones."""

import numpy as np

from ooc_ingest.base.jit import helper, kernel
from ooc_ingest.base.prefetch import prefetch
from ooc_ingest.base.ranges import COPY_BLOCK, copy_block, read_only
from ooc_ingest.features.families import HASH_BITS
from ooc_ingest.features.hashing import xxh64

CHECKED_BYTES = 4096  # under each checksum of a large array
_AHEAD = 32  # entries, whose places are fetched before they are needed
_NEAR = 16  # keys, which are compared with a needle all at once
_LANES = 4
SEEN_BITS = 27
_ONE_BITS = 0x3F800000  # float32(1)


@kernel
def scatter(
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    first: int,
    cursors: np.ndarray,
    out_indices: np.ndarray,
    out_values: np.ndarray,
) -> None:
    """Transpose: an entry (i, j) goes to position cursors[j], which then advances, and is given index first + i."""
    last = np.uint64(indptr[-1] - 1)
    for major in range(len(indptr) - 1):
        for entry in range(np.uint64(indptr[major]), np.uint64(indptr[major + 1])):
            ahead = np.int64(cursors[indices[min(entry + np.uint64(_AHEAD), last)]])
            prefetch(out_indices, ahead)
            minor = indices[entry]
            position = cursors[minor]
            cursors[minor] = position + 1
            out_indices[position] = first + major
            if len(out_values):
                prefetch(out_values, ahead)
                out_values[position] = values[entry] if len(values) else np.float32(1)


@kernel
def locate(haystack: np.ndarray, needles: np.ndarray, positions: np.ndarray) -> None:
    """Each sorted needle's position, or -1. Galloping makes few needles cheap, and many a linear merge."""
    low, size = 0, len(haystack)
    for index in range(len(needles)):
        needle = needles[index]
        high, step = low + _NEAR - 1, _NEAR
        while high < size and haystack[np.uint64(high)] < needle:
            low = high + 1
            high += step
            step += step
        high = min(high, size)
        while high - low >= _NEAR or (low < high and low + _NEAR > size):
            middle = (low + high) >> 1
            if haystack[np.uint64(middle)] < needle:
                low = middle + 1
            else:
                high = middle
        if low + _NEAR <= size:
            before = 0
            for offset in range(_NEAR):
                before += haystack[np.uint64(low + offset)] < needle
            low += before
        positions[index] = low if low < size and haystack[np.uint64(low)] == needle else -1


@kernel
def skip_lone_names(keys: np.ndarray, indptr: np.ndarray, seen: np.ndarray, nameless: int, places: np.ndarray) -> None:
    """Give the place `nameless` to each column of one row whose key is not in the bitmap, and add all keys to it.

    A key's bit follows from the top of its family's hash, so ascending keys pass through the bitmap in order.
    """
    for column in range(len(keys)):
        bit = (keys[column] >> np.uint64(HASH_BITS - SEEN_BITS)) & np.uint64((1 << SEEN_BITS) - 1)
        byte, mask = bit >> np.uint64(3), np.uint8(1 << (bit & np.uint64(7)))
        is_lone = np.int64((seen[byte] & mask == 0) & (indptr[column + 1] - indptr[column] == 1))
        seen[byte] |= mask
        places[column] += (nameless - np.int64(places[column])) * is_lone


@kernel
def sum_pages(data: np.ndarray, seed: np.uint32, sums: np.ndarray) -> None:
    """The low half of each page's XXH64. `seed` ties the checksums to the file that they were made for."""
    for page in range(len(sums)):
        sums[page] = np.uint32(xxh64(data, page * CHECKED_BYTES, min((page + 1) * CHECKED_BYTES, len(data)))) ^ seed


@kernel
def matches_pages(data: np.ndarray, seed: np.uint32, starts: np.ndarray, stops: np.ndarray, sums: np.ndarray) -> bool:
    """Whether the pages under ascending ranges of bytes have these checksums."""
    page = 0
    for index in range(len(starts)):
        page = max(page, starts[index] // CHECKED_BYTES)
        while page * CHECKED_BYTES < stops[index]:
            found = np.uint32(xxh64(data, page * CHECKED_BYTES, min((page + 1) * CHECKED_BYTES, len(data))))
            if found ^ seed != sums[page]:
                return False
            page += 1
    return True


@kernel
def count_items(items: np.ndarray, counts: np.ndarray) -> None:
    for index in range(len(items)):
        counts[items[index]] += 1


@kernel
def sum_runs(keys: np.ndarray, counts: np.ndarray, least: int) -> int:
    """Leave each sorted key once, with the sum of its counts, unless that is under `least`. Returns how many stay."""
    size = total = 0
    for index in range(len(keys)):
        key = keys[index]
        total += counts[index]
        is_last = np.int64(index + 1 == len(keys) or keys[index + 1] != key)
        keys[np.uint64(size)], counts[np.uint64(size)] = key, min(total, 0xFFFFFFFF)
        size += is_last & (total >= least)
        total &= is_last - 1
    return size


@kernel
def place_columns(keys: np.ndarray, order: np.ndarray, cursors: np.ndarray, indptr: np.ndarray) -> int:
    """Lay out the columns of sorted keys, whose places among the batches' keys are `order`. Returns their number.

    `cursors` has the non-zeros at each place, and gets where they start. `keys` is left with each used key once, and
    `order` with its first used place.
    """
    size, end, previous = 0, np.uint32(0), np.uint64(0)
    for index in range(len(keys)):
        prefetch(cursors, np.int64(order[min(index + _AHEAD, len(keys) - 1)]))
        key, place = keys[index], order[index]
        count = cursors[place]
        if count:
            cursors[place] = end
            keys[np.uint64(size)], order[np.uint64(size)], indptr[np.uint64(size)] = key, place, end
            size += (key != previous) | (size == 0)
            end, previous = np.uint32(end + count), key
    indptr[size] = end
    return size


@kernel
def measure_strings(offsets: np.ndarray, chosen: np.ndarray, out_offsets: np.ndarray) -> np.int64:
    """Find the chosen strings' new offsets. Those that aren't empty move to the front of `chosen`; returns how many."""
    out_offsets[0] = end = filled = np.int64(0)
    for index in range(len(chosen)):
        prefetch(offsets, np.int64(chosen[min(index + _AHEAD, len(chosen) - 1)]))
        place = chosen[np.uint64(filled)] = chosen[index]
        length = np.int64(offsets[place + 1]) - np.int64(offsets[place])
        filled += length > 0
        end += length
        out_offsets[index + 1] = end
    return filled


@kernel
def take_strings(data: np.ndarray, offsets: np.ndarray, chosen: np.ndarray, out: np.ndarray) -> None:
    """`data` and `out` have COPY_BLOCK bytes to spare."""
    last, end = len(chosen) - 1, np.int64(0)
    for index in range(len(chosen)):
        prefetch(offsets, np.int64(chosen[min(index + _AHEAD, last)]))
        ahead = np.int64(offsets[chosen[min(index + _AHEAD // 2, last)]])
        prefetch(data, ahead)
        prefetch(data, ahead + COPY_BLOCK - 1)
        start, stop = np.int64(offsets[chosen[index]]), np.int64(offsets[chosen[index] + 1])
        for at in range(start, stop, COPY_BLOCK):
            copy_block(data, at, out, end + at - start)  # type: ignore[call-arg]
        end += stop - start


@kernel
def keep_rows(rows: np.ndarray, values: np.ndarray, renumber: np.ndarray, dropped: np.ndarray) -> np.int64:
    """Renumber the non-zeros' rows in place, and take out those that get -1. Returns how many are left.

    `dropped` gets the positions that the others had, and then the position after the last.
    """
    gone = np.uint64(0)
    for entry in range(np.uint64(len(rows))):
        row = renumber[rows[entry]]
        if row < 0:
            dropped[gone] = entry
            gone += np.uint64(1)
        else:
            rows[entry - gone] = row
            if len(values):
                values[entry - gone] = values[entry]
    dropped[gone] = len(rows)
    return len(rows) - np.int64(gone)


@kernel
def keep_columns(
    keys: np.ndarray, indptr: np.ndarray, dropped: np.ndarray, thinned: np.ndarray
) -> tuple[np.int64, np.int64]:
    """Bring the columns into line with `keep_rows`, in place, and take out the empty ones.

    `thinned` gets the keys of those that lose rows and keep at most one. Returns how many are left, and thinned.
    """
    size = thinned_size = gone = start = np.int64(0)
    for column in range(len(keys)):
        stop, gone_before = np.int64(indptr[column + 1]), gone
        while dropped[np.uint64(gone)] < stop:
            gone += 1
        stop -= gone
        if gone > gone_before and stop - start < 2:
            thinned[thinned_size] = keys[column]
            thinned_size += 1
        keys[np.uint64(size)], indptr[np.uint64(size + 1)] = keys[column], stop
        size += stop > start
        start = stop
    return size, thinned_size


@kernel
def column_marginals(
    starts: np.ndarray, stops: np.ndarray, rows: np.ndarray, values: np.ndarray, weights: np.ndarray, sums: np.ndarray
) -> None:
    """sums[:, j] are the sums of w x, w |x| and w x^2 over column j, and its largest |x|."""
    for column in range(len(starts)):
        total = l1 = squares = largest = 0.0
        for entry in range(np.uint64(starts[column]), np.uint64(stops[column])):
            value = np.float64(values[entry]) if len(values) else 1.0
            weighted = value * weights[rows[entry]] if len(weights) else value
            total += weighted
            l1 += abs(weighted)
            squares += weighted * value
            largest = max(largest, abs(value))
        sums[0, column], sums[1, column], sums[2, column], sums[3, column] = total, l1, squares, largest


@kernel
def add_marginals(
    places: np.ndarray,
    count: np.ndarray,
    total: np.ndarray,
    l1: np.ndarray,
    squares: np.ndarray,
    maxabs: np.ndarray,
    merged: np.ndarray,
) -> None:
    for column in range(len(places)):
        place = places[column]
        merged[0, place] += count[column]
        merged[1, place] += total[column]
        merged[2, place] += l1[column]
        merged[3, place] += squares[column]
        merged[4, place] = max(merged[4, place], maxabs[column])


@helper
def _add_to_label(
    label: np.int32, entry: np.uint64, value: float, slots: np.ndarray, lanes: np.ndarray, met: np.ndarray, found: int
) -> int:
    """Returns how many labels have been `met`. Neighbours go to different lanes, so that none waits for the last."""
    slot = slots[np.uint32(label)]
    if slot < 0:
        slot = slots[label] = found
        met[slot] = label
        for lane in range(_LANES):
            lanes[slot, lane] = 0.0
        found += 1
    lanes[np.uint64(slot), entry % np.uint64(_LANES)] += value
    return found


@kernel
def sum_by_label(
    starts: np.ndarray,
    stops: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    label_indptr: np.ndarray,
    labels: np.ndarray,
    limits: np.ndarray,
    slots: np.ndarray,
    out_counts: np.ndarray,
    out_labels: np.ndarray,
    out_sums: np.ndarray,
) -> int:
    """For each column (a range of entries), the labels that its rows have and the sum of w x for each.

    An empty `label_indptr` stands for one label a row.
    A column with more labels than its limit gets none. `slots` is -1 for every label, before and after.
    The outputs need room for the limits' total and one column's labels more. Returns how much is used.
    """
    lanes = np.empty((len(slots), _LANES))
    used = 0
    for column in range(len(starts)):
        found, limit, own_labels = np.int64(0), limits[column], out_labels[used:]
        for entry in range(np.uint64(starts[column]), np.uint64(stops[column])):
            row = rows[entry]
            value = np.float64(values[entry]) if len(values) else 1.0
            if len(weights):
                value *= weights[row]
            if len(label_indptr):
                for position in range(label_indptr[row], label_indptr[row + 1]):
                    found = _add_to_label(labels[np.uint64(position)], entry, value, slots, lanes, own_labels, found)
            else:
                found = _add_to_label(labels[row], entry, value, slots, lanes, own_labels, found)
            if found > limit:
                break
        for slot in range(found):
            slots[own_labels[slot]] = -1
            out_sums[used + slot] = lanes[slot, 0] + lanes[slot, 1] + lanes[slot, 2] + lanes[slot, 3]
        out_counts[column] = found if found <= limit else 0
        used += out_counts[column]
    return used


@kernel
def _mix(value: np.uint64) -> np.uint64:
    """The finaliser of SplitMix64."""
    value = (value ^ (value >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    value = (value ^ (value >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return value ^ (value >> np.uint64(31))


@kernel
def hash_sets(
    indptr: np.ndarray, members: np.ndarray, value_bits: np.ndarray, keys: np.ndarray, hashes: np.ndarray
) -> None:
    """Fold each set of (key, 32 bits of value) into its entry of `hashes`, whatever the order of its members."""
    for index in range(len(indptr) - 1):
        total = np.uint64(0)
        for entry in range(np.uint64(indptr[index]), np.uint64(indptr[index + 1])):
            bits = np.uint64(value_bits[entry]) if len(value_bits) else np.uint64(_ONE_BITS)
            total += _mix(keys[members[entry]] + (bits + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15))
        hashes[index] = _mix(_mix(hashes[index]) + total)


def ones_as_empty(values: np.ndarray | None) -> np.ndarray:
    return np.empty(0, np.float32) if values is None else values


def positions_in(haystack: np.ndarray, needles: np.ndarray) -> np.ndarray:
    positions = np.empty(len(needles), np.int64)
    locate(read_only(haystack), read_only(needles), positions)
    return positions
