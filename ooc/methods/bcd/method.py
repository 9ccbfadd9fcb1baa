"""Declares block coordinate descent."""

from __future__ import annotations

from typing import Any

from ooc.methods.prox_qn.method import WorkingSetMethod
from ooc.penalties.base import Penalty


class BlockCoordinateDescent(WorkingSetMethod, name="bcd"):
    """Block coordinate descent over features, with a line search (Blondel, Seki and Uehara, 2013)."""

    models = ("softmax", "logistic", "hinge", "ovr-hinge")
    rank = 80

    def descent(self) -> Any:
        from ooc.methods.bcd.solver import BlockDescent

        return BlockDescent

    def penalty_refusal(self, penalty: Penalty) -> str | None:
        if not penalty.fused:
            return "takes no penalty but --l1, --l2, --group and --linf"
        return super().penalty_refusal(penalty)


class RandomBlockCoordinateDescent(BlockCoordinateDescent, name="bcd-random"):
    """Block coordinate descent with steps set by each feature's Lipschitz constant, and no line search."""

    def descent(self) -> Any:
        from ooc.methods.bcd.solver import LipschitzDescent

        return LipschitzDescent
