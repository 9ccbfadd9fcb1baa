"""A lasso under which a negative weight costs three times as much as a positive one."""

import numpy as np

from ooc.penalties.term import Term


class Lopsided(Term, name="lopsided"):
    """makes single weights zero, and negative ones first"""

    def values(self, w, indptr):
        return np.maximum(w, -3 * w)

    def prox(self, v, indptr, steps):
        return v - np.clip(v, -3 * steps, steps)

    def radius(self, sizes):
        return 1.0
