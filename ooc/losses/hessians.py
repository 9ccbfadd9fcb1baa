"""Which Hessian goes with which loss."""

from __future__ import annotations

from ooc.losses.base import Loss
from ooc.losses.chain.hessian import ChainHessian
from ooc.losses.chain.loss import Chain
from ooc.losses.flat import OneVsRest, RankingHinge, Softmax
from ooc.losses.hessian import Hessian, OneVsRestHessian, RankingHessian, SoftmaxHessian, TreeHessian
from ooc.losses.tree import Tree

_HESSIANS: dict[type, type] = {
    Chain: ChainHessian,
    Tree: TreeHessian,
    Softmax: SoftmaxHessian,
    OneVsRest: OneVsRestHessian,
    RankingHinge: RankingHessian,
}


def hessian_of(loss: Loss) -> Hessian:
    return next(hessian for kind, hessian in _HESSIANS.items() if isinstance(loss, kind))(loss)
