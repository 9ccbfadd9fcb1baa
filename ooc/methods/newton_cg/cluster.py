"""A dense model's passes on a cluster. Workers keep their marginals; whole vectors travel, a few blocks at a time."""

import dataclasses
from collections.abc import Iterator
from contextlib import ExitStack

import numpy as np

from ooc.data.spill import SpillBuffer
from ooc.execution.dask.partitions import RowSpan
from ooc.methods.job import TrainingJob
from ooc.methods.newton_cg.descent import BlockVector, SmoothDescent
from ooc.methods.newton_cg.plan import DensePlan, DenseSizes
from ooc.methods.newton_cg.shard import DenseShard
from ooc.methods.newton_cg.trainer import DenseTrainer, load_pass_kernels
from ooc.methods.newton_cg.vectors import BLOCK_NUMBERS, DenseLayout
from ooc.methods.worker_group import Partition, WorkerGroup, WorkerJob

_AT_ONCE = 4  # workers that send a part of a vector at once


class DensePartition(Partition):
    """The worker's side."""

    def __init__(
        self, stack: ExitStack, job: WorkerJob, pieces: list[RowSpan], threads: int, folder: str, sizes: DenseSizes
    ) -> None:
        super().__init__(stack, job, pieces, threads, folder)
        problem, scratch = job.problem, self.scratch
        load_pass_kernels(problem.loss, job.dtype, sizes.products)
        # The first to be made are the first to be held in memory.
        names = ["direction", "result", "w", "diagonal"] if sizes.products else ["result", "w", "diagonal"]
        sizes = dataclasses.replace(sizes, vectors=len(names), busy_vectors=2)
        self.plan = DensePlan.make(job.budget, self.segments, problem.loss, sizes, threads)
        layout = DenseLayout(self.store, problem, SpillBuffer(scratch, self.plan.index_room // 6))
        spill = SpillBuffer(scratch, self.plan.vector_room)
        self._vectors = {name: layout.vector(spill, job.dtype) for name in names}
        self.shard = DenseShard(self.segments, problem, layout, self.plan, self.threads, scratch, job.dtype)
        stack.callback(self.shard.close)

    def put(self, name: str, blocks: range, parts: list[np.ndarray]) -> None:
        for block, part in zip(blocks, parts, strict=True):
            with self._vectors[name].edit(block, keep=False) as values:
                values[:] = part

    def get(self, name: str, blocks: range) -> list[np.ndarray]:
        return [self._vectors[name].read(block) for block in blocks]

    def evaluate(self, diagonal: bool) -> float:
        vectors = self._vectors
        return self.shard.evaluate(vectors["w"], vectors["result"], vectors["diagonal"] if diagonal else None)

    def multiply(self) -> None:
        self.shard.multiply(*(self._vectors[name] for name in ("w", "direction", "result")))


class DenseClusterRunner:
    """Makes the passes that a DenseShard makes, as the sum of the workers'."""

    def __init__(self, group: WorkerGroup, layout: DenseLayout) -> None:
        self.group, self.layout = group, layout
        self.bytes_read = 0
        self._prepared = False  # whether the workers hold the point of the next product, and its marginals

    def close(self) -> None:
        self.group.close()

    def evaluate(self, w: BlockVector, gradient: BlockVector, diagonal: BlockVector | None) -> float:
        def step() -> float:
            loss = self._move_to(w, diagonal is not None)
            self._collect("result", gradient)
            if diagonal is not None:
                self._collect("diagonal", diagonal)
            return loss

        return self.group.run(step)

    def multiply(self, w: BlockVector, direction: BlockVector, product: BlockVector) -> None:
        def step() -> None:
            if not self._prepared:
                self._move_to(w, True)
            self._spread("direction", direction)
            self.group.tell("multiply")
            self._collect("result", product)

        self.group.run(step, self._forget)

    def _forget(self) -> None:
        self._prepared = False

    def _move_to(self, w: BlockVector, diagonal: bool) -> float:
        self._spread("w", w)
        loss = sum(self.group.ask("evaluate", diagonal))
        self._prepared = diagonal
        return loss

    def _batches(self) -> Iterator[range]:
        blocks, first = self.layout.blocks, 0
        for number, block in enumerate(blocks):
            if block.stop - blocks[first].start >= BLOCK_NUMBERS * 3 // 2 or number + 1 == len(blocks):
                yield range(first, number + 1)
                first = number + 1

    def _spread(self, name: str, vector: BlockVector) -> None:
        for blocks in self._batches():
            self.group.tell("put", name, blocks, [vector.read(block) for block in blocks])

    def _collect(self, name: str, vector: BlockVector) -> None:
        self.bytes_read = self.group.bytes_read
        for blocks in self._batches():
            answers = self.group.ask("get", name, blocks, at_once=_AT_ONCE)
            sums = next(answers)
            for parts in answers:
                for whole, part in zip(sums, parts, strict=True):
                    whole += part
            for block, whole in zip(blocks, sums, strict=True):
                with vector.edit(block, keep=False) as values:
                    values[:] = whole


class DenseClusterTrainer(DenseTrainer):
    """The marginals are on the workers, which leaves this process's memory to the solver's vectors."""

    holds_marginals = False

    def __init__(self, job: TrainingJob, descent: type[SmoothDescent]) -> None:
        super().__init__(job, descent)
        job.cluster.present()  # after the kernels are compiled, and before a solve plans its memory

    def runner(self, layout: DenseLayout, plan: DensePlan, sizes: DenseSizes, dtype: type) -> DenseClusterRunner:
        sizes = dataclasses.replace(sizes, cache_marginals=self.job.cache_marginals)
        return DenseClusterRunner(WorkerGroup(self.job, dtype, DensePartition, sizes), layout)
