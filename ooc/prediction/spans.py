"""The chunks on a chain's best paths, each with its probability."""

from __future__ import annotations

import numpy as np

from ooc.prediction import chain
from ooc.prediction.tags import BEGIN, END, INSIDE, OUTSIDE, SINGLE, find_chunks, find_spelling
from ooc.prediction.tiles import Spans


class SpanFinder:
    """Labels that aren't chunk tags, such as parts of speech, make each item but an O a chunk of its own."""

    def __init__(self, labels: list[str]) -> None:
        spelling = find_spelling(labels)
        single = ((OUTSIDE if label == "O" else SINGLE, label) for label in labels)
        roles, names = zip(*(single if spelling is None else map(spelling.split, labels)), strict=True)
        self._roles, self._names = np.array(roles), np.array(names, object)
        self._kinds = np.unique(self._names, return_inverse=True)[1]
        self._may_continue = np.isin(self._roles, (INSIDE, END))
        same_kind = self._kinds[:, None] == self._kinds
        self._continues = np.isin(self._roles, (BEGIN, INSIDE))[:, None] & self._may_continue & same_kind

    def find(self, lattice: chain.Lattice, labels: np.ndarray, marginals: np.ndarray) -> Spans:
        """A chunk's probability is that its items have these tags, and that the next item doesn't continue it.

        By the Markov property that is its first tag's marginal, times each later step's probability. A chunk that
        starts with a tag such as I also needs the tag before it, or it might be the end of a longer one.
        """
        bounds, rows = lattice.sequence_indptr, np.arange(len(labels))
        firsts, lasts = find_chunks(self._roles[labels], self._kinds[labels], bounds)
        conditionals = chain.path_conditionals(lattice, labels)
        starts = firsts - (self._may_continue[labels[firsts]] & ~np.isin(firsts, bounds))
        steps = np.cumsum(np.log(np.maximum(conditionals[rows, labels], 1e-30)))
        probabilities = marginals[starts, labels[starts]] * np.exp(steps[lasts] - steps[starts])
        followed = ~np.isin(lasts + 1, bounds)
        ends = lasts[followed]
        probabilities[followed] *= (conditionals[ends + 1] * ~self._continues[labels[ends]]).sum(axis=1)
        return Spans(firsts, lasts, self._names[labels[firsts]], np.minimum(probabilities, 1))
