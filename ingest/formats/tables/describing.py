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
    "sequence_by": "sequence by",
    "names": "left out as row names",
    columns.IGNORED: "left out",
}


def describe_table(
    recipe: Recipe, labels: Sequence[str], counts: Sequence[int], leaking: Sequence[str]
) -> Iterator[str]:
    """Each column's role, the commonest labels, and the columns that give the label away."""
    roles = {columns.LABEL: _label_role(recipe), columns.FLAG: _label_role(recipe)} | _ROLES
    if recipe.sequences:
        roles |= {columns.TEXT: "tokens", columns.CATEGORY: "token columns"}
    stored = {name: "names" if kind == columns.IGNORED else kind for name, kind in recipe.columns or ()}
    stored |= {getattr(recipe, flag): flag for flag in ("sequence_by", "split_by", "id", "key")}
    by_kind: dict[str, list[str]] = {kind: [] for kind in roles}
    for name, kind in named_columns(recipe).items():
        if kind != columns.LABEL or recipe.label:
            by_kind[stored.get(name, kind)].append(name)
    lines = [(roles[kind], _names(names)) for kind, names in by_kind.items() if names]
    best = heapq.nlargest(_MOST_LABELS, range(len(labels)), key=counts.__getitem__)
    commonest = [f"{quoted(labels[at], 30)} ({counts[at]:,})" for at in best]
    lines.append(("commonest labels", _some(commonest, len(labels))))
    if leaking:
        lines.append(("gives the label away", f"{_names(leaking)}. If new rows won't have it yet, --ignore it."))
    width = max(len(role) for role, _ in lines) + 1
    return (f"  {role + ':':<{width}} {names}" for role, names in lines)


def _label_role(recipe: Recipe) -> str:
    if recipe.sequences:
        return "tags"
    if recipe.label_columns:
        return "levels of the label" if recipe.label_form == "levels" else "0/1 labels"
    if recipe.label_width:
        return "0/1 vector of labels"
    if recipe.label_sep:
        return f"labels, split at {quoted(recipe.label_sep)}"
    role = "labels" if recipe.multilabel else "label"
    return f"{role} (codes)" if recipe.codes else role


def _names(names: Sequence[str]) -> str:
    return _some([quoted(name, 30) for name in names[:_MOST_NAMES]], len(names))


def _some(shown: list[str], count: int) -> str:
    return ", ".join(shown) + (f" and {count - len(shown):,} more" if count > len(shown) else "")
