"""B-/I- tags: which sequences of them are legal, and the chunks that they mark."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

OUTSIDE, BEGIN, INSIDE, END, SINGLE = range(5)
_ROLES = {"B": BEGIN, "I": INSIDE, "M": INSIDE, "E": END, "L": END, "S": SINGLE, "U": SINGLE}


def split_tag(label: str) -> tuple[int, str]:
    """A tag's role and chunk type. A bare B or I has the type "chunk"; what is not a tag is outside every chunk."""
    prefix, _, kind = label.partition("-")
    return (_ROLES[prefix], kind or "chunk") if prefix in _ROLES else (OUTSIDE, "")


def are_chunk_tags(labels: Sequence[str]) -> bool:
    """Bare letters count only if all labels are such tags: B and I are also letters of the alphabet."""
    if any(label.startswith(("B-", "I-")) for label in labels):
        return True
    return set(labels) <= set("BIOMES") and not set(labels).isdisjoint("BI")


def legal_moves(labels: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Which labels may come first, and which [previous, next] pairs may occur: I-X follows only B-X or I-X."""
    inside = np.array([label.partition("-")[0] == "I" for label in labels])
    roles, kinds = (np.array(column) for column in zip(*map(split_tag, labels), strict=True))
    continues = ((roles == BEGIN) | inside)[:, None] & (kinds[:, None] == kinds)
    return ~inside, ~inside | continues


def find_chunks(roles: np.ndarray, kinds: np.ndarray, sequence_indptr: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each chunk's first and last item. As in conlleval, an I-X that continues nothing starts a chunk."""
    within = roles != OUTSIDE
    continues = np.zeros(len(roles) + 1, bool)
    continues[1:-1] = (
        np.isin(roles[:-1], (BEGIN, INSIDE)) & np.isin(roles[1:], (INSIDE, END)) & (kinds[:-1] == kinds[1:])
    )
    continues[sequence_indptr] = False
    return np.flatnonzero(within & ~continues[:-1]), np.flatnonzero(within & ~continues[1:])
