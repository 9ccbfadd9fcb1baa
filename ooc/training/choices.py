"""Settles a training run's model, loss and method, and refuses what can't work."""

import numpy as np

from ooc.data.dataset import Dataset
from ooc.data.problem import Problem
from ooc.methods.base import Method, Request, all_methods
from ooc.methods.job import TrainingJob
from ooc.model.header import ModelHeader
from ooc.model.hierarchy import Hierarchy
from ooc.options.train import TrainOptions
from ooc.penalties.base import Penalty
from ooc.prediction.tags import find_scheme
from ooc.registry import LABEL_TREE, LOSSES, loss_class
from ooc_ingest.base.errors import DataError, UsageError
from ooc_ingest.store import Store


def choose_model(store: Store, model: str) -> str:
    if len(store.labels) < (1 if store.multilabel else 2):
        found = f"only one class, {store.labels[0]!r}" if store.labels else "no labels"
        raise DataError(
            f"{store.path}: its rows have {found}, so there is nothing to tell apart. "
            "Add rows of another class with ooc-ingest --append, or check which column is the label."
        )
    if model == "auto":
        flat = "logistic" if store.multilabel or len(store.labels) == 2 else "softmax"
        tree = LABEL_TREE if store.multilabel else "tree"
        model = "chain" if store.sequences else tree if store.taxonomy else flat
    loss = loss_class(model)
    if loss.sequential and not store.sequences:
        raise UsageError(f"{store.path} has no sequences for a chain. Ingest with --sequences, or use --model softmax.")
    if loss.hierarchical and not store.taxonomy:
        raise UsageError(
            f"{store.path} has no taxonomy. Ingest with --taxonomy or --label-path, or use --model softmax."
        )
    if store.multilabel and not loss.multilabel:
        raise UsageError(
            f"{store.path} has rows with several labels or none, but --model {model} needs exactly one a row. "
            f"Use --model logistic, ovr-hinge, hinge or {LABEL_TREE}."
        )
    return model


def accepting_methods(request: Request, solver: str) -> list[Method]:
    """The methods that can train this model, in order of rank. `solver` is a value of --solver."""
    named = [method for method in all_methods() if solver in ("auto", method.solver)]
    return [method for method in named if method.refusal(request) is None]


def can_train(options: TrainOptions, store: Store) -> bool:
    """Whether the solver that the options name takes their model, penalty, intercept and workers."""
    return bool(accepting_methods(Request.of(options, store), options.solver))


def choose_methods(job: TrainingJob) -> list[Method]:
    """The methods to try in turn, until one fits in memory."""
    if not job.penalty.named:
        raise UsageError("every penalty is 0, so there may be no optimum. Give --l1, --l2, --group or --linf.")
    request = Request(
        model=job.header.kind,
        penalty=job.penalty,
        labels=len(job.store.labels),
        intercept=job.problem.constant == "intercept",
        on_workers=job.cluster is not None,
    )
    methods = accepting_methods(request, job.solver)
    if not methods:
        raise _refusal(request, job)
    if len(methods) == 1:
        return methods
    return [method for method in methods if method.is_quick(job)] or methods


def _refusal(request: Request, job: TrainingJob) -> UsageError:
    """Says why no method of this --solver takes the request, and names a solver that does."""
    named = [method for method in all_methods() if job.solver in ("auto", method.solver)]
    nearest = max(named, key=lambda method: (method.trains(request.model), not method.penalty_refusal(job.penalty)))
    problem = f"--solver {nearest.solver} {nearest.refusal(request)}."
    quick = [method for method in accepting_methods(request, "auto") if method.is_quick(job)]
    # The method of highest rank is the most general.
    return UsageError(f"{problem} Use --solver {quick[-1].solver}." if quick else problem)


def make_problem(store: Dataset, model: str, penalty: Penalty, options: TrainOptions) -> tuple[Problem, ModelHeader]:
    if model == LABEL_TREE:
        tree, loss = None, loss_class(model)(len(store.labels), multilabel=True)
    else:
        tree = Hierarchy.build(store.taxonomy, store.labels) if LOSSES[model].hierarchical and store.taxonomy else None
        loss = LOSSES[model].from_store(store, tree, penalty.named.keys() == {"l1"})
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
        always_labelled=store.multilabel and _every_row_has_a_label(store),
        tfidf=problem.scales_rows,
        constant=problem.constant,
        derived=store.choice.derived,
        feature_weight=options.feature_weight if problem.scales_rows else None,
        tag_scheme=find_scheme(store.labels, store.label_counts, store.transition_counts) if loss.sequential else None,
    )
    return problem, header


def _every_row_has_a_label(store: Store) -> bool:
    return all(np.diff(segment.targets().label_indptr).all() for segment in store.segments)
