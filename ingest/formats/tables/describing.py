"""How a table was read, in a few lines, so that a person can catch a misreading."""

from __future__ import annotations

import heapq
from collections.abc import Iterator, Sequence

from ooc_ingest.base.escaping import quoted
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.formats.tables import columns
from ooc_ingest.formats.tables.columns import named_columns

_MOST_NAMES, _MOST_LABELS = 8, 5
_ROLES = {
    columns.LABEL: "label",
    columns.FLAG: "0/1 labels",
    columns.WEIGHT: "weight",
    columns.TEXT: "text",
    columns.NUMBER: "numbers",
    columns.CATEGORY: "categories",
    columns.CODE: "codes",
    columns.TIME: "times",
    columns.DATE: "dates as categories",
    columns.LIST: "lists of categories",
    columns.NESTED: "lists or nested",
    columns.MIXED: "numbers or categories",
    "id": "id",
    "key": "key",
    "split_by": "split by",
    columns.IGNORED: "left out",
}


def describe_table(recipe: Recipe, labels: Sequence[str], counts: Sequence[int]) -> Iterator[str]:
    """Each column's role, and the commonest labels."""
    stored = dict(recipe.columns or ())
    flagged = {recipe.split_by: "split_by", recipe.id: "id", recipe.key: "key"}
    by_kind: dict[str, list[str]] = {kind: [] for kind in _ROLES}
    for name, kind in named_columns(recipe).items():
        if kind != columns.LABEL or recipe.label:
            by_kind[flagged.get(name) or stored.get(name, kind)].append(name)
    roles = _ROLES | {columns.LABEL: _label_role(recipe)}
    if recipe.sequences:
        roles |= {columns.TEXT: "tokens", columns.CATEGORY: "token columns"}
    lines = [
        (roles[kind], _some([quoted(name, 30) for name in names[:_MOST_NAMES]], len(names)))
        for kind, names in by_kind.items()
        if names
    ]
    best = heapq.nlargest(_MOST_LABELS, range(len(labels)), key=counts.__getitem__)
    lines.append(
        ("commonest labels", _some([f"{quoted(labels[at], 30)} ({counts[at]:,})" for at in best], len(labels)))
    )
    width = max(len(role) for role, _ in lines) + 1
    return (f"  {role + ':':<{width}} {names}" for role, names in lines)


def _label_role(recipe: Recipe) -> str:
    if recipe.sequences:
        return "tags"
    if recipe.label_width:
        return "0/1 vector of labels"
    return ("labels" if recipe.multilabel else "label") + " (codes)" * recipe.codes


def _some(shown: list[str], count: int) -> str:
    return ", ".join(shown) + (f" and {count - len(shown):,} more" if count > len(shown) else "")
