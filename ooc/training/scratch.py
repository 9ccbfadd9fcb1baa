"""Whether a job's scratch files will fit on their disk, as far as that is known before it starts."""

from __future__ import annotations

import shutil

from ooc.methods.job import TrainingJob
from ooc_ingest.base.durable import require_space
from ooc_ingest.base.sizes import format_size


def scratch_bytes(job: TrainingJob) -> tuple[int, int]:
    """The least and the most that the rows take. Dense vectors and a chain's duals are checked by their own plans."""
    store, memory = job.store, job.budget.size
    share = 1 - (job.options.valid_fraction or 0.0)
    nonzeros, rows = int(share * store.nonzeros), int(share * store.rows)
    if job.header.kind == "label-tree":  # A node's rows are copied for its children, and those of a large one wait.
        held = 8 * nonzeros + 25 * rows
        return held - memory, 3 * held - memory // 4
    if job.solver == "dual" and not job.problem.loss.sequential:  # all the rows, or none; then copies and duals
        held = 8 * nonzeros + 40 * rows
        return (4 * nonzeros + 20 * rows) * (held > memory), (3 * held // 2 + 256 * rows) * (2 * held > memory)
    if job.solver == "prox-newton":  # The entries are dealt into one file, and runs of columns are made from that.
        held = 8 * nonzeros + 40 * rows
        return (20 * nonzeros - memory) * (held > memory), 20 * (nonzeros + rows) * (2 * held > memory)
    if job.solver != "dual" and job.penalty.sparse:  # The pack has the working set's columns, which may be few or all.
        entry = 8 if any(segment.has_values for segment in store.segments) else 4
        return 0, entry * store.nonzeros + 256 * store.rows - memory // 4
    return 0, 0


def check_scratch(job: TrainingJob) -> str | None:
    """Refuse a job that can't fit. Return a warning for one that may not."""
    if job.options.scheduler:  # whose workers have disks of their own
        return None
    least, most = scratch_bytes(job)
    require_space(job.scratch, least, "the rows that don't fit in memory", "raise --memory")
    if most > (free := shutil.disk_usage(job.scratch).free):
        return (
            f"scratch files may come to {format_size(most)}, and the disk of {job.scratch.parent} has "
            f"{format_size(free)} free. If it fills, training stops. To be safe, give --scratch a larger disk."
        )
    return None
