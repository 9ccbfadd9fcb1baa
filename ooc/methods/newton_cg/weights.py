"""Between a dense vector and the weights that a model holds."""

from collections.abc import Iterable, Iterator

import numpy as np

from ooc.methods.newton_cg.descent import BlockVector
from ooc.methods.newton_cg.vectors import DenseLayout
from ooc.model.weights import WeightBlock

_BLOCK_WEIGHTS = 1 << 16


def weight_blocks(layout: DenseLayout, w: BlockVector) -> Iterator[WeightBlock]:
    for number, block in enumerate(layout.blocks):
        table, keys, scale = block.table(w.read(number)), layout.keys(number), layout.scale(number)
        step = max(_BLOCK_WEIGHTS // block.size, 1)
        for part in (slice(start, start + step) for start in range(0, block.columns, step)):
            values = table[part].astype(np.float64) if scale is None else table[part] * scale[part]
            used = values != 0
            counts = used.sum(axis=1)
            if counts.any():
                outputs = np.broadcast_to(np.arange(block.size, dtype=np.uint32), used.shape)[used]
                indptr = np.append(0, np.cumsum(counts[counts > 0]))
                yield WeightBlock(keys[part][counts > 0], indptr, outputs, values[used])


def count_features(layout: DenseLayout, w: BlockVector) -> int:
    """The features with a weight that is not 0."""
    blocks = enumerate(layout.blocks[: layout.feature_blocks])
    return sum(int(block.table(w.read(number)).any(axis=1).sum()) for number, block in blocks)


def load_weights(layout: DenseLayout, weights: Iterable[WeightBlock], w: BlockVector) -> None:
    """Add a model's weights to `w`, but for those of features that the store lacks."""
    first_keys = layout.first_keys
    for given in weights:
        cuts = np.append(np.searchsorted(given.keys, first_keys), len(given.keys))
        for number in np.flatnonzero(np.diff(cuts)).tolist():
            start, stop = cuts[number : number + 2]
            keys, scale = layout.keys(number), layout.scale(number)
            places = np.minimum(np.searchsorted(keys, given.keys[start:stop]), len(keys) - 1)
            counts, entries = np.diff(given.indptr[start : stop + 1]), slice(given.indptr[start], given.indptr[stop])
            known = np.repeat(keys[places] == given.keys[start:stop], counts)
            columns, values = np.repeat(places, counts)[known], given.values[entries][known]
            with w.edit(number) as target:
                cells = columns, given.outputs[entries][known]
                layout.blocks[number].table(target)[cells] = values if scale is None else values / scale[columns, 0]
