"""Chunk tags: how they are spelt, the scheme that says which may follow which, and the chunks that they mark."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

OUTSIDE, BEGIN, INSIDE, END, SINGLE = range(5)
NO_SCHEME = "none"
_ROLES = {"B": BEGIN, "I": INSIDE, "M": INSIDE, "E": END, "L": END, "S": SINGLE, "U": SINGLE}
_MARKS = "-_.:/"
_MISTAKES = 0.05  # the share of chunks that may break their scheme: annotators slip


class Spelling(NamedTuple):
    """Where a tag has its letter: B-PER, B_PER, PER-B, b-per."""

    mark: str = "-"
    letter_last: bool = False
    lower: bool = False

    def split(self, label: str) -> tuple[int, str]:
        """A tag's role and chunk type. A bare letter has the type "chunk"; what is not a tag is outside every chunk."""
        letter, _, kind = label.rpartition(self.mark)[::-1] if self.letter_last else label.partition(self.mark)
        role = _ROLES.get(letter.swapcase() if self.lower else letter)
        return (OUTSIDE, "") if role is None else (role, kind or "chunk")


def find_spelling(labels: Sequence[str]) -> Spelling | None:
    """How the labels spell chunk tags, or None if they are something else.

    B and I are also letters of the alphabet, and ends of part-of-speech tags. So any spelling but B-PER counts only
    if it explains every label but one, the tag for outside.
    """
    if any(label.startswith(("B-", "I-")) for label in labels):
        return Spelling()
    if set(labels) <= {"O", *_ROLES}:
        return None if set(labels).isdisjoint("BI") else Spelling()
    spellings = (Spelling(mark, last, lower) for lower in (False, True) for last in (False, True) for mark in _MARKS)
    for spelling in spellings:
        if any(spelling.mark in label for label in labels):
            roles = [spelling.split(label)[0] for label in labels]
            if roles.count(OUTSIDE) <= 1 and (BEGIN in roles or INSIDE in roles):
                return spelling
    return None


def legal_moves(labels: Sequence[str], scheme: str) -> np.ndarray:
    """bool [previous, next]. The last row and column stand for a sequence's start and end, which are outside."""
    roles, kinds = _roles_and_kinds(labels)
    goes_on, continues = np.isin(roles, (BEGIN, INSIDE))[:, None], np.isin(roles, (INSIDE, END))[None, :]
    joined = goes_on & continues & (kinds[:, None] == kinds)
    if scheme == "IOB2":  # every chunk starts with B
        return joined | (roles != INSIDE)
    if scheme == "IOB1":  # B only parts two chunks of one type
        return (goes_on & (kinds[:, None] == kinds)) | (roles != BEGIN)
    if scheme == "IOE2":  # every chunk ends with E
        return joined | (roles != INSIDE)[:, None]
    if scheme == "IOE1":  # E only parts two chunks of one type
        return (continues & (kinds[:, None] == kinds)) | (roles != END)[:, None]
    return joined | ~(goes_on | continues)  # BIOES, BILOU and BMES differ only in their letters


def find_scheme(labels: Sequence[str], label_counts: np.ndarray, transition_counts: np.ndarray | None) -> str:
    """The scheme that training data follows, or NO_SCHEME. `transition_counts` is [label, next label]."""
    if transition_counts is None or not (schemes := _possible_schemes(labels)):
        return NO_SCHEME
    counts = np.pad(transition_counts, (0, 1))
    counts[-1, :-1] = label_counts - transition_counts.sum(axis=0)
    counts[:-1, -1] = label_counts - transition_counts.sum(axis=1)
    roles, kinds = _roles_and_kinds(labels)
    joined = np.isin(roles, (BEGIN, INSIDE))[:, None] & np.isin(roles, (INSIDE, END)) & (kinds[:, None] == kinds)
    chunks = counts[~joined & (roles != OUTSIDE)].sum()
    broken = [counts[~legal_moves(labels, scheme)].sum() for scheme in schemes]
    return schemes[int(np.argmin(broken))] if min(broken) <= _MISTAKES * chunks else NO_SCHEME


def infer_scheme(labels: Sequence[str], transitions: np.ndarray) -> tuple[str, bool]:
    """For a model with no record: the likeliest scheme, and whether its labels and weights leave no doubt.

    The gradient never raises the weight of a pair that the data lacks, so a positive one shows that the pair was seen.
    """
    schemes = _possible_schemes(labels)
    if not schemes:
        return NO_SCHEME, True
    moves = [legal_moves(labels, scheme) for scheme in schemes]
    seen = np.maximum(transitions, 0)
    broken = np.array([seen[~legal[:-1, :-1]].sum() for legal in moves])
    stranded = np.array([not usable_labels(legal).all() for legal in moves])
    best = int(np.lexsort((broken, stranded))[0])
    others_fail = np.delete(stranded | (broken > 4 * broken[best]), best).all()
    return schemes[best], bool(others_fail and not stranded[best] and broken[best] <= _MISTAKES * seen.sum())


def usable_labels(legal: np.ndarray) -> np.ndarray:
    """Which labels are on some legal path. In every scheme such a label is within two steps of each end."""
    after_start, before_end = legal[-1, :-1], legal[:-1, -1]
    pairs = legal[:-1, :-1]
    return (after_start | pairs[after_start].any(axis=0)) & (before_end | pairs[:, before_end].any(axis=1))


class Chunks(NamedTuple):
    """The chunks of a tile, in order."""

    firsts: np.ndarray  # rows
    lasts: np.ndarray
    kinds: np.ndarray  # index `Chunker.kinds`

    def are_among(self, others: Chunks) -> np.ndarray:
        """Whether `others` has each chunk: with the same first item, last item and type."""
        if not len(others.firsts):
            return np.zeros(len(self.firsts), bool)
        at = np.minimum(others.firsts.searchsorted(self.firsts), len(others.firsts) - 1)
        return (others.firsts[at] == self.firsts) & (others.lasts[at] == self.lasts) & (others.kinds[at] == self.kinds)


class Chunker:
    """Finds the chunks that tags mark. The tags index a list of names that may grow."""

    def __init__(self, spelling: Spelling) -> None:
        self._spelling = spelling
        self.kinds: dict[str, int] = {}
        self._tags = np.zeros((0, 2), np.int64)  # each label's role and kind

    def chunks(self, names: Sequence[str], tags: np.ndarray, sequence_indptr: np.ndarray) -> Chunks:
        if new := [self._spelling.split(name) for name in names[len(self._tags) :]]:
            numbered = [(role, self.kinds.setdefault(kind, len(self.kinds))) for role, kind in new]
            self._tags = np.vstack([self._tags, numbered])
        roles, kinds = self._tags[tags].T
        firsts, lasts = find_chunks(roles, kinds, sequence_indptr)
        return Chunks(firsts, lasts, kinds[firsts])


def find_chunks(roles: np.ndarray, kinds: np.ndarray, sequence_indptr: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each chunk's first and last item. As in conlleval, an I-X that continues nothing starts a chunk."""
    within = roles != OUTSIDE
    continues = np.zeros(len(roles) + 1, bool)
    continues[1:-1] = (
        np.isin(roles[:-1], (BEGIN, INSIDE)) & np.isin(roles[1:], (INSIDE, END)) & (kinds[:-1] == kinds[1:])
    )
    continues[sequence_indptr] = False
    return np.flatnonzero(within & ~continues[:-1]), np.flatnonzero(within & ~continues[1:])


def _roles_and_kinds(labels: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """With one more entry, outside, for a sequence's ends."""
    spelling = find_spelling(labels) or Spelling()
    roles, kinds = zip(*map(spelling.split, labels), (OUTSIDE, ""), strict=True)
    return np.array(roles), np.unique(kinds, return_inverse=True)[1]


def _possible_schemes(labels: Sequence[str]) -> list[str]:
    """Those that have the labels' letters, the commoner first."""
    spelling = find_spelling(labels)
    if spelling is None:
        return []
    roles = set(_roles_and_kinds(labels)[0].tolist())
    if SINGLE in roles or {BEGIN, END} <= roles:
        tags = [label for label in labels if spelling.split(label)[0] != OUTSIDE]
        letters = {tag[-1 if spelling.letter_last else 0].upper() for tag in tags}
        return ["BMES" if "M" in letters else "BILOU" if letters & {"L", "U"} else "BIOES"]
    if END in roles:
        return ["IOE2", "IOE1"]
    return ["IOB2", "IOB1"] if BEGIN in roles else ["IOB1"]
