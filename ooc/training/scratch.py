"""Whether a job's scratch files will fit on their disk, as far as that is known before it starts."""

from __future__ import annotations

import shutil

from ooc.methods.job import TrainingJob
from ooc_ingest.base.durable import require_space
from ooc_ingest.base.sizes import format_size


def check_scratch(job: TrainingJob) -> str | None:
    """Refuse a job that can't fit. Return a warning for one that may not."""
    if job.options.scheduler:  # whose workers have disks of their own
        return None
    least, most = job.method.scratch_bytes(job)
    require_space(job.scratch, least, "the rows that don't fit in memory", "raise --memory")
    if most > (free := shutil.disk_usage(job.scratch).free):
        return (
            f"scratch files may come to {format_size(most)}, and the disk of {job.scratch.parent} has "
            f"{format_size(free)} free. If it fills, training stops. To be safe, give --scratch a larger disk."
        )
    return None
