"""Settling a training run's model, loss and solver, and refusing what can't work."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ooc.losses.base import Loss
from ooc.losses.chain.loss import Chain
from ooc.losses.flat import Logistic, OneVsRestHinge, RankingHinge, Softmax
from ooc.losses.tree import Tree
from ooc.model.header import ModelHeader
from ooc.model.hierarchy import Hierarchy
from ooc.objectives.problem import Problem
from ooc.options.train import TrainOptions
from ooc.penalties.base import Penalty
from ooc.prediction.tags import find_scheme
from ooc_ingest.base.errors import DataError, UsageError

if TYPE_CHECKING:
    from ooc_ingest.store.reader import Store

_LBFGS_BYTES = 128  # a weight: its 13 float32 vectors, and more than as much again for everything else


def choose_model(store: Store, model: str) -> str:
    if len(store.labels) < (1 if store.multilabel else 2):
        found = f"only one class, {store.labels[0]!r}" if store.labels else "no labels"
        raise DataError(
            f"{store.path}: its rows have {found}, so there is nothing to tell apart. "
            "Add rows of another class with ooc-ingest --append, or check which column is the label."
        )
    if model == "auto":
        flat = "logistic" if store.multilabel or len(store.labels) == 2 else "softmax"
        model = "chain" if store.sequences else "tree" if store.taxonomy else flat
    if model == "chain" and not store.sequences:
        raise UsageError(f"{store.path} has no sequences for a chain. Ingest with --sequences, or use --model softmax.")
    if model == "tree" and not store.taxonomy:
        raise UsageError(
            f"{store.path} has no taxonomy. Ingest with --taxonomy or --label-path, or use --model softmax."
        )
    if model in ("chain", "tree", "softmax") and store.multilabel:
        raise UsageError(
            f"{store.path} has rows with several labels or none, but --model {model} needs exactly one a row. "
            "Use --model logistic or hinge."
        )
    return model


def choose_solver(solver: str, model: str, penalty: Penalty, on_cluster: bool, bytes_a_weight: float) -> str:
    """`bytes_a_weight` is the budget over the number of parameters."""
    if not penalty.sparse and not penalty.l2:
        raise UsageError("every penalty is 0, so there may be no optimum. Give --l1, --l2, --group or --linf.")
    if model == "label-tree":
        return "dual"
    fitting = "prox-qn" if penalty.sparse else "newton-cg"
    if solver == "newton-cg" and penalty.sparse:
        raise UsageError("--solver newton-cg takes --l2 alone. With --l1, --group or --linf use --solver prox-qn.")
    if solver.startswith("bcd"):
        for refused, reason in (
            (model in ("chain", "tree"), f"is for flat models, not a {model}"),
            (not penalty.sparse, "needs --l1, --group or --linf"),
            (on_cluster, "runs in one process, without --workers or --scheduler"),
        ):
            if refused:
                raise UsageError(f"--solver {solver} {reason}. Use --solver {fitting}.")
    # A chain's Hessian product costs as much as its gradient, so L-BFGS wins there while its history is in memory.
    if solver == "auto" and model == "chain" and bytes_a_weight >= _LBFGS_BYTES:
        return "prox-qn"
    return fitting if solver == "auto" else solver


def make_problem(store: Store, model: str, penalty: Penalty, options: TrainOptions) -> tuple[Problem, ModelHeader]:
    labels, tree = len(store.labels), None
    loss: Loss
    if model == "tree":
        assert store.taxonomy is not None
        tree = Hierarchy.build(store.taxonomy, store.labels)
        loss = Tree(tree.parent, tree.leaf_of_label, merge_only_children=not (penalty.grouped or penalty.l2))
    elif model == "chain":
        loss = Chain(labels, store.recipe.transitions, edges=store.edge_features > 0)
    elif model in ("softmax", "hinge"):
        loss = Softmax(labels) if model == "softmax" else RankingHinge(labels)
    else:
        loss = (Logistic if model == "logistic" else OneVsRestHinge)(labels, store.multilabel or model == "label-tree")

    if options.class_weight and loss.sequential:
        raise UsageError("--class-weight is not for chains, whose loss is of whole sequences. Leave it out.")
    problem = Problem.of(store, loss, options)
    header = ModelHeader(
        kind=model,
        recipe=store.recipe,
        labels=store.labels,
        multilabel=store.multilabel,
        tree=tree,
        outputs=len(tree) if tree else loss.outputs,
        taxonomy=store.taxonomy,
        tfidf=problem.scale == "tfidf",
        constant=problem.constant,
        tag_scheme=find_scheme(store.labels, store.label_counts, store.transition_counts) if loss.sequential else None,
    )
    return problem, header
