"""Where an unpenalised intercept starts."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ooc.methods.job import Start, TrainingJob
from ooc.model.weights import WeightBlock
from ooc_ingest.base.keys import CONSTANT

# A label that no row has may have no finite best intercept. At -FAR its loss and gradient are exactly 0, even in
# float64, so the intercept stays there and the objective is at its infimum. The same holds at FAR if every row has it.
FAR = 1000.0


def with_intercept(job: TrainingJob, start: Start | None) -> Start | None:
    """Return the start with every output's intercept in a block of its own at the end."""
    if job.problem.constant != "intercept":
        return start
    loss, keys = job.problem.loss, np.full(job.problem.loss.outputs, CONSTANT, np.uint64)
    totals = np.zeros((2, loss.outputs))  # the weight and the number of each output's rows, among those that count
    counted = 0
    for rows in map(job.problem.rows, job.store.segments):
        weights = np.repeat(rows.weights, np.diff(rows.label_indptr))
        counted += int(np.count_nonzero(rows.weights))
        totals += [np.bincount(rows.truth, values, loss.outputs) for values in (weights, weights > 0)]
    usual = loss.first_intercept(np.clip(totals[0] / job.mass, 1e-9, 1 - 1e-9))
    never, always = loss.is_outcome & (totals[1] == 0), loss.one_vs_rest & (totals[1] == counted)

    def blocks() -> Iterator[WeightBlock]:
        b = usual if start is None else np.zeros(loss.outputs)
        for block in start() if start else ():
            own = np.repeat(block.keys == CONSTANT, np.diff(block.indptr))
            np.add.at(b, loss.from_model(keys[0], block.outputs[own].astype(np.int64)), block.values[own])
            yield replace(block, values=np.where(own, 0.0, block.values))
        b = np.select([never, always, np.abs(b) > FAR / 2], [-FAR, FAR, usual], b)
        outputs = loss.to_model(keys, np.arange(loss.outputs)).astype(np.uint32)
        yield WeightBlock(keys[:1], np.array([0, loss.outputs]), outputs, b)

    return blocks
