"""Centring the columns that lie far from 0, such as Unix times.

Beside an unpenalised intercept, x - c gives the same problem as x: w x + b = w (x - c) + (b + w c). But x is nearly a
multiple of the constant, and solvers stall on that. So they are given x - c, and a model gets the weights of x.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ooc.model.weights import WeightBlock
from ooc_ingest.base.keys import CONSTANT, EDGE
from ooc_ingest.store.merging import FeatureMarginals

_FAR = 4.0  # standard deviations from 0
_KEY = np.uint64(CONSTANT)


@dataclass(frozen=True)
class Centring:
    keys: np.ndarray  # uint64, ascending: columns that every row has
    centres: np.ndarray  # float32, so that subtracting one from a value near it is exact
    total_weight: float  # of the rows

    @classmethod
    def find(cls, marginals: Iterable[FeatureMarginals], rows: int, total_weight: float) -> Centring | None:
        keys, centres = [np.empty(0, np.uint64)], [np.empty(0)]
        for some in marginals:
            mean = some.total / total_weight
            variance = some.squares / total_weight - mean**2
            far = (some.count == rows) & (some.maxabs != 1) & (mean**2 > _FAR**2 * variance) & (some.keys < EDGE)
            keys.append(some.keys[far])
            centres.append(mean[far])
        if not any(map(len, keys)):
            return None
        return cls(np.concatenate(keys), np.concatenate(centres).astype(np.float32), total_weight)

    def _of(self, keys: np.ndarray) -> np.ndarray:
        """Each key's centre, or 0."""
        places = np.minimum(self.keys.searchsorted(keys), len(self.keys) - 1)
        return np.where(self.keys[places] == keys, self.centres[places], np.float32(0))

    def applied(self, keys: np.ndarray, indptr: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The values of whole columns, less their centres."""
        return values - np.repeat(self._of(keys), np.diff(indptr))

    def marginals(self, stored: FeatureMarginals) -> FeatureMarginals:
        """Those of the centred columns. Their L1 norms and largest values stay as upper bounds."""
        centres = self._of(stored.keys).astype(np.float64)
        total = stored.total - centres * self.total_weight
        squares = np.maximum(stored.squares - centres * (stored.total + total), 0.0)
        return stored._replace(total=total, squares=squares)

    def to_model(self, blocks: Iterable[WeightBlock]) -> Iterator[WeightBlock]:
        return self._shifted(blocks, -1.0)

    def from_model(self, blocks: Iterable[WeightBlock]) -> Iterator[WeightBlock]:
        return self._shifted(blocks, 1.0)

    def _shifted(self, blocks: Iterable[WeightBlock], sign: float) -> Iterator[WeightBlock]:
        """Add sign * w c to each output's intercept. Its key is the last before those of label pairs."""
        outputs, terms, waiting = [np.empty(0, np.uint32)], [np.empty(0)], True
        for block in blocks:
            if not waiting:
                yield block
                continue
            constant, pairs = block.keys.searchsorted(np.array([CONSTANT, EDGE], np.uint64)).tolist()
            factors = sign * self._of(block.keys).astype(np.float64) + (block.keys == _KEY)
            factors = np.repeat(factors, np.diff(block.indptr))
            outputs.append(block.outputs[factors != 0])
            terms.append((block.values * factors)[factors != 0])
            yield from _features(block, 0, constant)
            if pairs < len(block.keys):
                waiting = False
                yield from _intercepts(outputs, terms)
                yield from _features(block, pairs, len(block.keys))
        if waiting:
            yield from _intercepts(outputs, terms)


def _features(block: WeightBlock, first: int, stop: int) -> Iterator[WeightBlock]:
    if first < stop:
        own = slice(block.indptr[first], block.indptr[stop])
        indptr = block.indptr[first : stop + 1] - block.indptr[first]
        yield WeightBlock(block.keys[first:stop], indptr, block.outputs[own], block.values[own])


def _intercepts(outputs: list[np.ndarray], terms: list[np.ndarray]) -> Iterator[WeightBlock]:
    distinct, places = np.unique(np.concatenate(outputs), return_inverse=True)
    if len(distinct):
        sums = np.bincount(places, np.concatenate(terms))
        yield WeightBlock(np.array([_KEY]), np.array([0, len(distinct)]), distinct.astype(np.uint32), sums)
