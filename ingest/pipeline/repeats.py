"""The guard of an append without --key: telling rows that are sent again from rows that repeat by nature."""

from __future__ import annotations

from collections import Counter

import numpy as np

from ooc_ingest.base.errors import QualityError
from ooc_ingest.base.formats import TABLES
from ooc_ingest.base.progress import Progress
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.pipeline.identity import has_only_cells, has_row_data
from ooc_ingest.pipeline.matching import CHANGING, CONFIRMED, REPEATED, REPLACED, UNMATCHED, Matching, Overlap

_LEAST_SHARE = 0.005  # of an input's rows; fewer repeats than this are left alone
_FEW_FEATURES = 8  # in a row, on average: such rows can be equal by chance, whatever they were made from


def is_sent_again(overlap: Overlap, are_distinctive: bool) -> np.ndarray:
    """For each input, whether it repeats more of the rows before it than fresh rows would.

    By the Good-Turing estimate, a fresh row equals one that was met once with the probability 2 * doubles / rows.
    Adding one double allows for a sample too small to have any. Distinctive rows need no such allowance.
    """
    per_double = 2 * overlap.rows / np.maximum(overlap.rows_before, 1)
    by_chance, repeated = per_double * overlap.doubles_before, overlap.repeated_singles
    expected = by_chance + per_double
    is_excess = repeated > 2 * expected + 4 * np.sqrt(expected)
    is_most = (2 * overlap.repeats >= overlap.rows) | (2 * repeated >= overlap.singles_before)
    if not are_distinctive:  # Regular customers come back more often than chance would have it.
        return is_excess & is_most
    return (is_excess & (repeated >= _LEAST_SHARE * overlap.rows)) | (is_most & (repeated > 4 * by_chance + 1))


def take_once(matching: Matching, names: list[str], once: np.ndarray, recipe: Recipe, progress: Progress) -> np.ndarray:
    """Leave out the rows that an input sends again, or stop if it is not clear what it means.

    `once` marks the inputs that are known to have been sent before. Returns all those that were taken once.
    """
    before = matching.fates.copy()
    overlap = matching.by_content(once)
    nonzeros, rows = sum(item.nonzeros for item in matching.segments), len(matching.fates)
    is_text = bool(recipe.text) or recipe.format in ("fasttext", "folders")
    are_distinctive = is_text or (not has_only_cells(recipe) and nonzeros >= _FEW_FEATURES * rows)
    are_distinctive |= has_row_data(matching.segments[-1], "key_hashes") and recipe.format in TABLES
    # Until one dump is taken once, its rows look to the next like rows that repeat by nature.
    while (found := is_sent_again(overlap, are_distinctive) & ~once).any():
        once, matching.fates[:] = once | found, before
        overlap = matching.by_content(once)
    del before
    if not overlap.repeats[once].any():
        return once
    first = int(np.argmax(overlap.repeats * once))
    known = f"{overlap.repeats[first]:,} of the {overlap.rows[first]:,} rows of {names[first]} are in the store already"
    has_new_rows = (overlap.repeats < overlap.rows)[once].any()
    if has_new_rows and _mark_missing(matching):
        if are_distinctive:
            matching.corrections(CHANGING, once, REPLACED)
        if missing := int(np.count_nonzero(matching.fates[: matching.stored_rows] == CHANGING)):
            raise QualityError(
                f"{known}, but it lacks {missing:,} that came with them, which may have been edited or deleted. The "
                "store is left as it was. If the input is the whole of the data, use --sync in place of --append. "
                "If it is a part, make the store with --key, naming a column of ids. --force adds every row again."
            )
    left_out = int(np.count_nonzero(matching.fates[matching.stored_rows :] == REPEATED))
    progress.note(f"{known}. Rows are taken once, so {left_out:,} are left out; --force would add them again.")
    return once


def _mark_missing(matching: Matching) -> bool:
    """Mark as CHANGING the stored rows that the input lacks, in each batch of which it looks like an edited copy.

    A window that has moved on lacks a run of rows at one end of a batch. An edit leaves holes, or takes a few rows.
    """
    sizes: Counter[int] = Counter()
    matched: Counter[int] = Counter()
    spans: dict[int, tuple[int, int]] = {}  # the first and last matched row, counted within the batch
    for rows, fates in matching.each(matching.stored):
        for batch, own in _by_batch(rows.tags, fates):
            places = sizes[batch] + np.flatnonzero(own == CONFIRMED)
            sizes[batch] += len(own)
            matched[batch] += len(places)
            if len(places):
                spans[batch] = spans.get(batch, places)[0], places[-1]
    edited = []
    for batch, (first, last) in spans.items():
        span, missing = last - first + 1, sizes[batch] - matched[batch]
        has_holes = matched[batch] < span <= 2 * matched[batch] and matched[batch] >= _LEAST_SHARE * sizes[batch]
        if has_holes or 0 < missing <= min(max(2, sizes[batch] // 100), matched[batch] // 2):
            edited.append(batch)
    for rows, fates in matching.each(matching.stored if edited else ()):
        fates[np.isin(rows.tags, edited) & (fates == UNMATCHED)] = CHANGING
    return bool(edited)


def _by_batch(tags: np.ndarray, fates: np.ndarray) -> list[tuple[int, np.ndarray]]:
    cuts = np.flatnonzero(np.diff(tags)) + 1
    return list(zip(tags[np.append(0, cuts)].tolist(), np.split(fates, cuts), strict=True))
