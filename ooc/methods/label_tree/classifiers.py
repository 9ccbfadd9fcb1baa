"""A node's classifiers: one child against the rest under the squared hinge, 16 children at a time, by the dual solver.

The late rows wait until the others are nearly solved. The weights of that moment, on those rows' features, make an
early model that has never seen them, at the cost of a sweep.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ooc.data.packed_rows import RowScaling
from ooc.data.spill import Record, SpillBuffer
from ooc.methods.dual_cd.passes import HINGE
from ooc.methods.dual_cd.schedule import LIMITED, SHORT_STEP, SWEEP_ACTIVE, new_schedule
from ooc.methods.dual_cd.solver import zero_weights
from ooc.methods.label_tree.listing import Entries, Pruning, TooManyWeightsError, constant_weights
from ooc.methods.label_tree.node_ascent import HeldAscent, NodeAscent, StreamedAscent
from ooc.methods.label_tree.node_rows import NodeBlock, NodeRows, truth_bits
from ooc.model.nodes import NodeBytes
from ooc.penalties.base import Penalty
from ooc.simd import LANES
from ooc_ingest.base import clock
from ooc_ingest.base.system import release_freed_memory

MANY_COLUMNS = 1 << 19  # A node with more has no room for momentum, and lists its weights on scratch.
WEIGHTS, EARLY, DUALS = "weights", "early", "duals"  # what can be listed of a node
_LEAST_QUICK_DUAL = 0.05  # of a row's usual weight, for a streamed row to be swept again
_HELD_WEIGHTS = 1 << 20  # that any other large node lists in memory
_EARLY_GAP = 0.1
_MOST_SWEEPS = 1000


@dataclass(frozen=True)
class NodeSettings:
    """What every node of a solve is trained with. It goes to dask's workers."""

    labels: int
    penalty: Penalty
    gap: float  # relative, at which a node stops
    most_sweeps: int | None
    is_quick: bool  # whether a node stops after about `most_sweeps`, and estimates its objective from a sample
    seed: int
    scaling: RowScaling
    pruning: Pruning
    early_pruning: Pruning | None  # None if no row is late
    keeps_duals: bool
    most_weights: int

    @property
    def features(self) -> int:
        return len(self.pruning.ranks)

    @property
    def kinds(self) -> list[str]:
        wanted = {WEIGHTS: True, EARLY: self.early_pruning is not None, DUALS: self.keeps_duals}
        return [kind for kind in wanted if wanted[kind]]


class FittedNode(NamedTuple):
    listed: dict[str, NodeBytes]  # by kind
    biases: dict[str, np.ndarray]  # likewise: float32 [children]
    objective: float = 0.0
    gap: float = 0.0
    sweeps: int = 0
    converged: bool = False
    has_duals: bool = False  # whether they are listed


class NodeSolver:
    """Fits one node, whose labels are under the children that `child_of` gives. `tick` is called between long steps.

    A large node has a `buffer`.
    """

    def __init__(
        self,
        settings: NodeSettings,
        rows: NodeRows,
        child_of: np.ndarray,
        children: int,
        buffer: SpillBuffer | None,
        tick: Callable[[], None],
    ) -> None:
        self._settings, self._rows, self._child_of, self._children = settings, rows, child_of, children
        self._buffer, self._tick = buffer, tick
        self._numbers = rows.columns.numbers()
        folder = None if buffer is None else buffer.folder
        held = 0 if rows.width > MANY_COLUMNS else _HELD_WEIGHTS
        self._entries = {kind: Entries(settings.most_weights, folder, held) for kind in settings.kinds}
        self._biases = {kind: np.zeros(children, np.float32) for kind in settings.kinds}
        self._has_duals = settings.keeps_duals
        self._singletons: dict[int, Record] = {}

    def fit(self, seed: int, deadline: float) -> FittedNode:
        """Each group of children gets a sweep or two, even after the deadline."""
        groups, began = -(-self._children // LANES), clock.now()
        share = (deadline - began) / groups
        self._make_room()
        schedules = [self._fit_group(group, seed, began + share * (group + 1), share) for group in range(groups)]
        for record in self._singletons.values():
            assert self._buffer is not None
            self._buffer.drop(record)
        self._rows.release()
        self._make_room()
        return FittedNode(
            listed={kind: entries.encoded() for kind, entries in self._entries.items()},
            biases=self._biases,
            objective=sum(float(schedule["objective"]) for schedule in schedules),
            gap=sum(max(float(schedule["objective"] - schedule["lower_bound"]), 0.0) for schedule in schedules),
            sweeps=sum(int(schedule["sweeps"]) for schedule in schedules),
            converged=all(schedule["next"] != LIMITED for schedule in schedules),
            has_duals=self._has_duals,
        )

    def _make_room(self) -> None:
        """A wide node's arrays are too large to reuse the blocks that other nodes have freed."""
        if self._rows.width > MANY_COLUMNS:
            release_freed_memory()

    def _fit_group(self, group: int, seed: int, deadline: float, seconds: float) -> Any:
        """Returns the schedule, as it ended."""
        settings, first_child = self._settings, group * LANES
        most_sweeps = settings.most_sweeps or _MOST_SWEEPS
        if settings.is_quick and len(self._rows) == 1:  # whose sweeps cost far less
            most_sweeps += 2
        schedule = new_schedule(HINGE, settings.gap, seed, most_sweeps)
        if self._rows.width > MANY_COLUMNS or settings.is_quick:
            schedule["most_momentum"] = 0
        schedule["certifies"] = not settings.is_quick
        ascent = self._ascent(group, schedule)
        if settings.is_quick:
            self._solve_quickly(ascent, first_child, deadline)
        else:
            self._solve_to_gap(ascent, first_child, deadline, seconds)
        self._list_weights(ascent, WEIGHTS, settings.pruning, first_child)
        if self._has_duals:
            self._list_duals(ascent, first_child)
        if isinstance(ascent, StreamedAscent):
            ascent.close()
        return schedule

    def _solve_to_gap(self, ascent: NodeAscent, first_child: int, deadline: float, seconds: float) -> None:
        settings, schedule = self._settings, ascent.schedule
        if settings.early_pruning is not None:
            most_sweeps = schedule["most_sweeps"]
            schedule["tol"], schedule["certifies"] = max(settings.gap, _EARLY_GAP), 0
            ascent.run(deadline if seconds == np.inf else deadline - seconds / 2)
            self._list_weights(ascent, EARLY, settings.early_pruning, first_child)
            ascent.add_late_rows(with_sample=False)
            schedule["tol"], schedule["certifies"], schedule["most_sweeps"] = settings.gap, 1, most_sweeps
            schedule["next"] = SWEEP_ACTIVE
        ascent.run(deadline)

    def _solve_quickly(self, ascent: NodeAscent, first_child: int, deadline: float) -> None:
        """The late rows get one sweep, with only some of the others."""
        settings, schedule = self._settings, ascent.schedule
        most_sweeps = schedule["most_sweeps"]
        ascent.run(deadline)
        was_cut_short = schedule["most_sweeps"] != most_sweeps
        if settings.early_pruning is not None:
            self._list_weights(ascent, EARLY, settings.early_pruning, first_child)
            ascent.add_late_rows(with_sample=True)
            ascent.block.held_back[:] = 0  # since so few rows could not make up for its release
            schedule["next"], schedule["relax"], schedule["most_sweeps"] = SWEEP_ACTIVE, SHORT_STEP, 0
            ascent.run(deadline)
        ascent.estimate_objective()
        if was_cut_short:
            schedule["next"] = LIMITED

    def _ascent(self, group: int, schedule: Any) -> NodeAscent:
        def truth_of(block: NodeBlock) -> np.ndarray:
            return truth_bits(block.truth.label_indptr, block.truth.labels, self._child_of, self._children)[group]

        sample, lanes = self._rows.sample, min(self._children - group * LANES, LANES)
        block = zero_weights("ovr-hinge", lanes, sample.rows, sample.truth.weights, self._settings.penalty)
        if len(self._rows) == 1:
            return HeldAscent(sample, truth_of(sample), block, schedule, self._tick)
        assert self._buffer is not None
        least_dual = _LEAST_QUICK_DUAL * float(sample.truth.weights.mean()) if self._settings.is_quick else 0.0
        return StreamedAscent(
            self._rows, truth_of, block, schedule, self._tick, self._buffer, self._singletons, least_dual
        )

    def _list_weights(self, ascent: NodeAscent, kind: str, pruning: Pruning, first_child: int) -> None:
        entries, block = self._entries[kind], ascent.block
        biases = self._biases[kind][first_child : first_child + LANES]
        biases[:] = constant_weights(block, len(biases))
        entries.add_table(block, self._numbers, pruning, first_child)
        for solved in ascent.solved_rows() if self._rows.columns.singletons else ():
            entries.add_singletons(block, solved.singletons, solved.duals, pruning, first_child)

    def _list_duals(self, ascent: NodeAscent, first_child: int) -> None:
        """If they are too many, the next run does without them."""
        try:
            for solved in ascent.solved_rows():
                duals = solved.duals[:-LANES].reshape(-1, ascent.block.width)
                self._entries[DUALS].add_duals(duals, solved.numbers, self._settings.pruning, first_child)
        except TooManyWeightsError:
            self._entries[DUALS], self._has_duals = Entries(0), False
