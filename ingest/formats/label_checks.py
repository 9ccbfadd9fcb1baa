"""Labels that may be one label spelt in two ways, or two labels that would be taken for one."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from ooc_ingest.base.errors import DataError
from ooc_ingest.base.escaping import quoted
from ooc_ingest.base.reading import Reading
from ooc_ingest.features.recipe import Recipe

_ZERO_DECIMALS = re.compile(r"\0(([0-9]+)\.0+)(?![^\0])")
_MOST_KEPT = 20_000
_LISTED = 3


@dataclass
class Spellings:
    """The first labels of an input, as they were written."""

    source: str
    written: set[str] = field(default_factory=set)
    with_decimals: dict[str, str] = field(default_factory=dict)  # 250.0, under its name 250


def check_spellings(written: list[str], source: str, recipe: Recipe, reading: Reading) -> None:
    """Stop an ingest if one input has both 250 and 250.0. They may be one number, or two codes."""
    if recipe.codes or recipe.label_path or not (reading.labels_required and reading.names):
        return
    if reading.spellings is None or reading.spellings.source != source:
        reading.spellings = Spellings(source)
    seen: Spellings = reading.spellings
    if len(seen.written) < _MOST_KEPT:
        seen.written.update(written)
    twins = []
    for label, name in _ZERO_DECIMALS.findall("\0".join(["", *written]))[: _MOST_KEPT - len(seen.with_decimals)]:
        other = name if name in seen.written else seen.with_decimals.setdefault(name, label)
        if other != label:
            twins.append((other, label))
    if seen.with_decimals:
        twins += [(name, seen.with_decimals[name]) for name in sorted(seen.with_decimals.keys() & written)]
    if twins:
        first, second = map(quoted, twins[0])
        raise DataError(
            f"{source} has both the labels {first} and {second}. If they are two labels, make the store with --codes, "
            "which keeps each as it is written. If they are one, write them alike."
        )


def label_warnings(labels: Sequence[str], recipe: Recipe) -> list[str]:
    """Return what a user should check about the labels of a store."""
    warnings = []
    if recipe.format == "libsvm" and sorted(labels[:4]) == ["-1", "0", "1"]:
        warnings.append(
            "the labels -1, 0 and 1 are three classes. If 0 marks rows without a label, as in SVMlight, remove them."
        )
    # Only a label with a capital can have a twin. Single letters, as in handwriting, are meant to differ.
    first = {label.lower(): label for label in reversed(labels) if len(label) > 1 and label != label.lower()}
    twins = [(first[label.lower()], label) for label in labels if first.get(label.lower(), label) != label]
    if twins:
        listed = ", ".join(f"{quoted(one)} and {quoted(other)}" for one, other in twins[:_LISTED])
        more = f", and {len(twins) - _LISTED:,} more" if len(twins) > _LISTED else ""
        warnings.append(
            f"some labels differ only in letter case: {listed}{more}. If they mean the same, merge them with --relabel."
        )
    return warnings
