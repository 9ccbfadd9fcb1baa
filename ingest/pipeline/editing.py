"""--delete and --relabel, and the guard against a change that loses much of a store."""

from __future__ import annotations

import csv
import io
import itertools
import os
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ooc_ingest.base.batch import Strings
from ooc_ingest.base.errors import DataError, QualityError, UsageError
from ooc_ingest.base.escaping import quoted
from ooc_ingest.base.progress import Progress
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.formats import Source
from ooc_ingest.formats.decoding import read_text, text_blocks
from ooc_ingest.formats.source import file_source
from ooc_ingest.formats.tables.labels import as_text
from ooc_ingest.pipeline.identity import SegmentRows, hash_cells
from ooc_ingest.store import Segment
from ooc_ingest.store.transaction import Edit, Transaction

LOST_LABELS_SHARE = 0.1  # of the rows: whole labels that held this much are not lost without --force
_NOTABLE_LOSS = 0.1  # of the rows
_KEYS_AT_ONCE = 1 << 16
_LISTED = 3


def hashes_to_delete(keys: str | os.PathLike[str] | Iterable[Any], recipe: Recipe) -> Iterator[np.ndarray]:
    """The hashes of the keys in a file, one a line, or in a collection."""
    if not recipe.key:
        raise UsageError(
            "--delete finds rows by their keys, and this store was made without --key. Make it again with --key and "
            "--overwrite, or give --sync all the rows that are to stay."
        )
    chunks = _lines(keys) if isinstance(keys, str | os.PathLike) else _items(keys)
    return (hashes[hashes != 0] for hashes in map(hash_cells, chunks))


def _lines(path: str | os.PathLike[str]) -> Iterator[Strings]:
    for block in text_blocks(Source("standard input") if path == "-" else file_source(path), None):
        data = np.frombuffer(block.data, np.uint8)
        yield Strings(data, np.append(0, np.flatnonzero(data == ord("\n")) + 1))


def _items(keys: Iterable[Any]) -> Iterator[Strings]:
    texts = (unicodedata.normalize("NFC", as_text(key)) for key in keys)
    while chunk := list(itertools.islice(texts, _KEYS_AT_ONCE)):
        yield Strings.of(chunk)


def read_relabelling(given: str | os.PathLike[str] | Mapping[Any, Any], recipe: Recipe) -> dict[str, str]:
    """From each old label to its new one, spelt as the store spells labels."""
    pairs = (
        (("relabel", as_text(old), as_text(new)) for old, new in given.items())
        if isinstance(given, Mapping)
        else _pairs(given)
    )
    renamed: dict[str, str] = {}
    for place, *written in pairs:
        old, new = (recipe.label_name(name.strip()) for name in written)
        if not old or not new:
            raise DataError(f"{place}: the {'new' if old else 'old'} label is empty. Give both.")
        if renamed.setdefault(old, new) != new:
            raise DataError(
                f"{place}: {quoted(old)} is renamed to both {quoted(renamed[old])} and {quoted(new)}. Keep one."
            )
    return {old: new for old, new in renamed.items() if old != new}


def _pairs(path: str | os.PathLike[str]) -> Iterator[tuple[str, str, str]]:
    text = read_text(path)
    delimiter = max(",;\t", key=text.partition("\n")[0].count)
    rows = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        header = [name.strip().lower() for name in next(rows, [])]
        if "old" not in header or "new" not in header:
            raise DataError(f"{path}, line 1: --relabel needs the columns old and new. Begin the file with: old,new")
        for cells in filter(any, rows):
            place = f"{path}, line {rows.line_num}"
            if len(cells) != len(header):
                raise DataError(
                    f"{place} has {len(cells)} cells, and the header {len(header)}. Give an old and a new label, "
                    f"with double quotes around one that contains {delimiter!r}."
                )
            yield place, cells[header.index("old")], cells[header.index("new")]
    except csv.Error as error:
        raise DataError(f"{path}, line {rows.line_num}: {error}. Check the quotes.") from None


def relabel_rows(change: Transaction, renamed: dict[str, str], progress: Progress) -> None:
    """Rename the labels of the stored rows, all at once, so that two labels may swap."""
    counts: Counter[str] = Counter()

    def edit_of(segment: Segment) -> Edit:
        labels = segment.own_labels()
        numbers = np.flatnonzero([label in renamed for label in labels])
        if not len(numbers):
            return Edit()
        counts.update({labels[number]: int(segment.label_counts[number]) for number in numbers})
        row_data = SegmentRows(segment).relabelled(numbers, salt=change.manifest.generation)
        return Edit(renamed={labels[number]: renamed[labels[number]] for number in numbers}, row_data=row_data)

    change.edit_rows(map(edit_of, change.segments), progress)
    if unknown := [label for label in renamed if label not in counts]:
        progress.warn(f"--relabel names labels that no stored row has: {listed(unknown)}.")
    if counts:
        change.manifest.relabellings.append({label: renamed[label] for label in counts})
        change.record_edit(repr(sorted(change.manifest.relabellings[-1].items())).encode())
        progress.note(f"Relabelled {listed(list(counts))} in {counts.total():,} rows.")


def listed(labels: list[str]) -> str:
    more = f" and {len(labels) - _LISTED:,} more" if len(labels) > _LISTED else ""
    return ", ".join(map(quoted, labels[:_LISTED])) + more


class Census(NamedTuple):
    """A store's rows, and how many of them have each label."""

    rows: int
    label_counts: Counter[str]

    @classmethod
    def of(cls, segments: list[Segment]) -> Census:
        counts: Counter[str] = Counter()
        for segment in segments:
            counts.update(dict(zip(segment.own_labels(), segment.label_counts.tolist(), strict=True)))
        return cls(sum(segment.rows for segment in segments), counts)


def check_loss(before: Census, segments: list[Segment], flag: str, progress: Progress) -> None:
    """Refuse a change that would leave these segments, if it loses half the rows or labels that hold a tenth."""
    rows, lost = sum(segment.rows for segment in segments), before.label_counts.copy()
    for segment in segments:
        for label in segment.own_labels():
            lost.pop(label, None)
    losses = f"the store from {before.rows:,} rows to {rows:,}"
    if lost:
        losses += (
            f", less {len(lost):,} of its {len(before.label_counts):,} labels, which have {lost.total():,} rows: "
            + listed([label for label, _ in lost.most_common()])
        )
    loses_labels = bool(lost) and lost.total() >= LOST_LABELS_SHARE * max(before.rows, before.label_counts.total())
    if before.rows and (2 * rows <= before.rows or loses_labels):
        raise QualityError(
            f"{flag} would take {losses}. The store is left as it was. Check that the export is complete. If the loss "
            "is meant, add --force" + ("; if labels were renamed, give --relabel." if lost else ".")
        )
    if flag == "--sync" and rows < (1 - _NOTABLE_LOSS) * before.rows:
        progress.warn(f"--sync takes {losses}. If the export was cut short, sync a whole one before you train.")
