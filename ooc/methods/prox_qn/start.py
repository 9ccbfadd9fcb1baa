"""A model's weights as the parts of a first working set."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from ooc.losses.base import Loss
from ooc.methods.prox_qn.blocks import CHUNK, cuts
from ooc.methods.prox_qn.scan.screening import ScreenedColumns
from ooc.methods.prox_qn.scan.violators import column_sizes, whole_columns
from ooc.methods.prox_qn.working_set import Pairs, WorkingSet
from ooc.model.weights import WeightBlock
from ooc_ingest.base.keys import CONSTANT, EDGE, TRANSITION

Part = tuple[WorkingSet, np.ndarray]


def scaled_weights(
    blocks: Iterable[WeightBlock],
    loss: Loss,
    screened: ScreenedColumns,
    transitions: WorkingSet,
    grouped: bool,
    intercept: bool,
) -> Iterator[Part]:
    """The weights of live columns, then any intercept, then every transition. Of several intercepts the last counts."""
    links: list[tuple[Pairs, np.ndarray]] = []
    constant: list[Part] = []
    for block in blocks:
        scale = screened.look_up("scale", block.keys)
        scale[block.keys >= TRANSITION + loss.transition_rows] = 0
        sizes = np.diff(block.indptr)
        ends = cuts(np.append(0, np.cumsum(column_sizes(loss, block.keys) if grouped else sizes)), CHUNK)
        kinds = np.searchsorted(block.keys, np.array([CONSTANT, EDGE, TRANSITION], np.uint64)).tolist()
        for low, high in itertools.pairwise(sorted({*ends, *kinds})):
            keys, scales = (np.repeat(array[low:high], sizes[low:high]) for array in (block.keys, scale))
            if not len(live := np.flatnonzero(scales)):
                continue
            outputs, values = (array[block.indptr[low] + live] for array in (block.outputs, block.values))
            pairs = Pairs(
                keys[live], scales[live], loss.from_model(keys[live], outputs.astype(np.int32)).astype(np.int32)
            )
            if keys[0] >= TRANSITION:
                links.append((pairs, values))
                continue
            part = _part(pairs, values / pairs.scale, whole_columns(loss, pairs) if grouped else Pairs.none())
            if intercept and keys[0] == CONSTANT:
                constant = [part]
            else:
                yield part
    yield from constant
    values = np.concatenate([np.zeros(0), *(values for _, values in links)])
    yield _part(Pairs.joined([pairs for pairs, _ in links]), values, transitions.pairs())


def _part(pairs: Pairs, values: np.ndarray, zeros: Pairs) -> Part:
    """Values that share a pair add up."""
    working, places = WorkingSet.of(Pairs.joined([pairs, zeros]))
    return working, np.bincount(places[: len(values)], values, len(working)).astype(np.float64)
