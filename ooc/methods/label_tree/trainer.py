"""The trainer of label trees: it reads the store, plans the memory, grows the trees and calibrates them."""

from __future__ import annotations

import hashlib
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ooc.data.rows import Columns
from ooc.data.spill import SpillBuffer
from ooc.methods.job import TrainingJob
from ooc.methods.label_tree import shape
from ooc.methods.label_tree.calibration import UNCALIBRATED, calibrate, still_calibrated
from ooc.methods.label_tree.classifiers import NodeSettings, TooManyWeightsError
from ooc.methods.label_tree.finished import FinishedWork
from ooc.methods.label_tree.growth import Growth
from ooc.methods.label_tree.loading import shuffled_rows
from ooc.methods.label_tree.memory import TreeMemory
from ooc.methods.protocol import Iteration, Observer, Solution, Stopping
from ooc.model.nodes import Forest, SavedForest, forest_extra, forest_parts
from ooc.model.saved import SavedModel
from ooc.penalties.base import Penalty
from ooc_ingest.base import clock

_GAP_A_TOL, _LOOSEST_GAP = 100, 0.02  # A node's relative gap is that times --tol: a closer solve predicts no better.
_GROWING_SHARE = 0.85  # of --max-time. The rest is for calibrating and writing.


class LabelTreeTrainer:
    def __init__(self, job: TrainingJob) -> None:
        self._job = replace(job, problem=replace(job.problem, constant=None))  # each node adds its own constant
        self._from_taxonomy = job.options.tree_from != "clusters" and job.store.taxonomy is not None

    def solve(
        self, penalty: Penalty, stopping: Stopping, start: Any, observer: Observer | None, folder: Path
    ) -> Solution:
        """`start` is an earlier model whose trees are kept, or None."""
        job, began = self._job, clock.now()
        end = math.inf if stopping.max_time is None else began + _GROWING_SHARE * stopping.max_time

        def report() -> None:
            totals = finished.totals
            if observer is not None:
                counts = int(totals["nodes"]), totals["objective"], int(totals["weights"]), 0, 0
                bound = totals["objective"] - totals["gap"]
                observer(Iteration(clock.now() - began, 1, *counts, job.store.stored_bytes, bound, None))

        if start is not None and start.header.extra["from_taxonomy"] != self._from_taxonomy:
            start = None
        deciding = job.options.deciding() | {"max_time": None, "penalty": penalty.strengths}
        digest = hashlib.sha256(repr([deciding, job.store.multilabel]).encode()).hexdigest()[:16]
        fitted = None if start is None else still_calibrated(start.header.extra, digest, job.store.rows)
        memory = TreeMemory.plan(job, penalty)
        finished = FinishedWork(folder, (start is None, fitted is None, memory.most_columns))
        columns = Columns.of(job.store, job.problem, np.float32, by_frequency=False)
        buffer = SpillBuffer(job.scratch, memory.buffer)
        try:
            pieces, counts, calibration_rows = shuffled_rows(job, columns, buffer, fitted is None, report)
            settings = NodeSettings(
                features=len(columns.keys),
                labels=len(counts),
                penalty=penalty,
                prune=float(job.options.prune or 0.0),
                gap=stopping.gap or min(_GAP_A_TOL * stopping.tol, _LOOSEST_GAP),
                most_sweeps=stopping.max_iter,
                seed=job.options.seed,
                scale=columns.scale[:0] if columns.tfidf else columns.scale,
                calibration_columns=np.flatnonzero(np.bincount(calibration_rows.columns)),
                most_columns=memory.most_columns,
                most_weights=memory.most_weights,
            )
            keys = columns.keys
            del columns
            growth = Growth(job, settings, buffer, finished, memory.at_once, end, report)
            growth.run(self._roots(counts, start), pieces)
        except TooManyWeightsError:
            raise job.budget.refusal(job.budget.size // 2, "for a node's weights", "a larger --prune") from None
        finally:
            buffer.clear()
        if len(calibration_rows.weights):
            room = min(job.budget.free() // 2, memory.search)
            fitted = calibrate(finished.forest("early"), calibration_rows, job.store.multilabel, room)
            fitted["calibrated"] = {"settings": digest, "rows": job.store.rows, "reuses": 0}
        return self._solution(finished, keys, stopping, fitted or UNCALIBRATED)

    def _roots(self, counts: np.ndarray, start: SavedModel | None) -> list[shape.LabelGroup]:
        store, groups = self._job.store, []
        earlier = None
        if start is not None:
            earlier, places = SavedForest(start).forest, {label: number for number, label in enumerate(store.labels)}
            numbers = np.array([places.get(label, -1) for label in start.header.labels])
        for tree in range(self._job.options.trees or 1):
            if self._from_taxonomy and store.taxonomy is not None:
                group = shape.from_taxonomy(store.taxonomy, store.labels, counts, tree)
            else:
                group = shape.unguided(counts)
            if earlier is not None and tree < len(earlier.roots):
                group = shape.from_earlier(earlier, tree, numbers, group, counts)
            groups.append(group)
        return groups

    def _solution(
        self, finished: FinishedWork, keys: np.ndarray, stopping: Stopping, fitted: dict[str, Any]
    ) -> Solution:
        job, forest, totals = self._job, finished.forest("final"), finished.totals
        used = _used_columns(forest, len(keys))
        extra = forest_extra(forest, used) | fitted | {"from_taxonomy": self._from_taxonomy}
        if totals["cut"]:
            job.progress.warn(
                f"{totals['cut']:,.0f} of the largest nodes left out rare features for want of memory. "
                "Raise --memory, or ingest with --hash-bits."
            )
        reason = "converged"
        if totals["unconverged"]:
            limit = "the limit on sweeps" if stopping.max_iter is None else f"--max-iter {stopping.max_iter}"
            limit = limit if stopping.max_time is None else "its share of --max-time"
            reason = f"{totals['unconverged']:,.0f} of {totals['nodes']:,.0f} nodes reached {limit}"
        if totals["untrained"]:
            reason += f", and {totals['untrained']:,.0f} have only their labels' frequencies"
        objective = finished.total("objective")
        return Solution(
            objective=objective,
            lower_bound=objective - finished.total("gap"),
            converged=not totals["unconverged"],
            stop_reason=reason,
            nonzeros=extra["nonzeros"],
            features_kept=extra["features"],
            working_columns=len(keys),
            epochs=1,
            iterations=len(forest.nodes),
            evaluations=int(totals["sweeps"]),
            bytes_read=job.store.stored_bytes,
            weights=lambda: iter(()),
            parts=lambda: forest_parts(forest, keys, used, job.store.names),
            extra=extra,
        )


def _used_columns(forest: Forest, count: int) -> np.ndarray:
    used = np.zeros(count, bool)
    for node in range(len(forest.nodes)):
        used[forest.weights(node)[0]] = True
    return used
