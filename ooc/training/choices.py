"""Settling a training run's model, loss and solver, and refusing what can't work."""

from typing import Any

from ooc.data.dataset import Dataset
from ooc.data.problem import Problem
from ooc.methods.job import TrainingJob
from ooc.model.header import ModelHeader
from ooc.model.hierarchy import Hierarchy
from ooc.options.train import TrainOptions
from ooc.penalties.base import Penalty
from ooc.prediction.tags import find_scheme
from ooc.registry import LOSSES, SMOOTH_SOLVERS, SPARSE_SOLVERS
from ooc.simd import LANES
from ooc_ingest.base.errors import DataError, UsageError
from ooc_ingest.base.sizes import MB
from ooc_ingest.store import Store

_DUAL_LOSSES = ("ovr-hinge", "logistic", "softmax", "chain")
_PROX_NEWTON_LOSSES = ("logistic", "ovr-hinge")
_FEWEST_LABELS = 8  # for prox-newton, which pays for 16 at a time
_MOST_L1 = 10  # times l2. Beyond it few weights are left, and a working set of them is the quicker way
# The dual's sweeps grow with a row's curvature over l2. That matters far less where features are as many as rows.
_STIFFEST, _STIFFEST_IF_WIDE = 100, 10_000
_SAMPLED_FROM = 300, 1 << 24  # outputs, and rows times outputs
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
        tree = "label-tree" if store.multilabel else "tree"
        model = "chain" if store.sequences else tree if store.taxonomy else flat
    loss = LOSSES["ovr-hinge" if model == "label-tree" else model]
    if loss.sequential and not store.sequences:
        raise UsageError(f"{store.path} has no sequences for a chain. Ingest with --sequences, or use --model softmax.")
    if loss.hierarchical and not store.taxonomy:
        raise UsageError(
            f"{store.path} has no taxonomy. Ingest with --taxonomy or --label-path, or use --model softmax."
        )
    if store.multilabel and not loss.multilabel:
        raise UsageError(
            f"{store.path} has rows with several labels or none, but --model {model} needs exactly one a row. "
            "Use --model logistic, ovr-hinge, hinge or label-tree."
        )
    return model


def samples_leaves(job: TrainingJob) -> bool:
    """Whether prox-qn is quicker on samples of each row's leaves than on the loss itself."""
    loss, penalty = job.problem.loss, job.penalty
    if job.solver != "prox-qn" or job.cluster is not None or loss.parents is None or penalty.grouped or not penalty.l1:
        return False
    return loss.outputs >= _SAMPLED_FROM[0] and loss.outputs * job.store.rows >= _SAMPLED_FROM[1]


def choose_solvers(job: TrainingJob) -> list[str]:
    """The solvers to try in place of the one that the job asks for, until one fits in memory."""
    solver, problem, penalty, loss = job.solver, job.problem, job.penalty, job.problem.loss
    if not penalty.named:
        raise UsageError("every penalty is 0, so there may be no optimum. Give --l1, --l2, --group or --linf.")
    fitting = "prox-qn" if penalty.sparse else "newton-cg"
    if solver == "auto":
        # A chain's Hessian product costs as much as its gradient, so L-BFGS wins there while its history is in memory.
        primal = "prox-qn" if loss.sequential and job.budget.size >= _LBFGS_BYTES * job.parameters else fitting
        dual = not _dual_refusal(problem, penalty) and _dual_wins(job)
        by_label = not _prox_newton_refusal(problem, penalty) and _prox_newton_wins(job)
        return ["dual"] * dual + ["prox-newton"] * by_label + [primal]
    if solver == "dual":
        reason = _dual_refusal(problem, penalty)
    elif solver == "prox-newton":
        reason = _prox_newton_refusal(problem, penalty)
    elif solver not in (SPARSE_SOLVERS if penalty.sparse else SMOOTH_SOLVERS).names():
        reason = "takes --l2 alone" if penalty.sparse else "needs --l1, --group or --linf"
    elif penalty.sparse and job.cluster is not None and SPARSE_SOLVERS[solver].by_column:
        reason = "runs in one process, without --workers or --scheduler"
    else:
        reason = SPARSE_SOLVERS[solver].refusal(loss, penalty) if penalty.sparse else None
    if reason:
        raise UsageError(f"--solver {solver} {reason}. Use --solver {fitting}.")
    return [solver]


def _dual_refusal(problem: Problem, penalty: Penalty) -> str | None:
    if problem.loss.name not in _DUAL_LOSSES:
        return f"is for the models {', '.join(_DUAL_LOSSES)}, not a {problem.loss.name}"
    if not penalty.l2 or penalty.grouped:
        return "needs --l2, alone or with --l1"
    return "can't leave an --intercept unpenalised, though it takes --bias" if problem.constant == "intercept" else None


def _prox_newton_refusal(problem: Problem, penalty: Penalty) -> str | None:
    if problem.loss.name not in _PROX_NEWTON_LOSSES:
        return f"is for the models {' and '.join(_PROX_NEWTON_LOSSES)}, not a {problem.loss.name}"
    return None if penalty.l1 and set(penalty.named) <= {"l1", "l2"} else "needs --l1, alone or with --l2"


def _prox_newton_wins(job: TrainingJob) -> bool:
    """A block of labels is one task, where prox-qn shares the rows among threads and workers."""
    fewest = _FEWEST_LABELS if job.cluster is None else LANES + 1
    return job.problem.loss.outputs >= fewest and job.store.features > 0


def _dual_wins(job: TrainingJob) -> bool:
    """Whether the dual solver is likely to be the quickest."""
    store, problem, l1, l2 = job.store, job.problem, job.penalty.l1, job.penalty.l2
    loss: Any = problem.loss
    if l1 > _MOST_L1 * l2 or not store.features or (job.cluster is not None and not loss.one_vs_rest):
        return False
    if loss.sequential:
        unscaled = problem.scale == "none" and any(segment.has_values for segment in store.segments)
        paged = job.parameters * 4 * loss.span / loss.outputs > (job.budget.size - 224 * MB) * 2 / 3
        weak = l2 < 0.02 * max(1, job.mass / job.parameters)
        threaded = l1 > l2 and job.threads.count >= 4  # it runs on one thread
        return not (store.edge_features or loss.outputs > 64 or unscaled or weak or threaded or (paged and l1))
    squares, longest = (job.mass, 0.0) if problem.scales_rows else problem.column_squares(store)
    wide = 2 * store.features >= store.rows and 2 * longest <= squares
    return loss.largest_curvature * squares / store.rows / l2 <= (_STIFFEST_IF_WIDE if wide else _STIFFEST)


def make_problem(store: Dataset, model: str, penalty: Penalty, options: TrainOptions) -> tuple[Problem, ModelHeader]:
    if model == "label-tree":
        tree, loss = None, LOSSES["ovr-hinge"](len(store.labels), multilabel=True)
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
        tfidf=problem.scales_rows,
        constant=problem.constant,
        derived=store.choice.derived,
        feature_weight=options.feature_weight if problem.scales_rows else None,
        tag_scheme=find_scheme(store.labels, store.label_counts, store.transition_counts) if loss.sequential else None,
    )
    return problem, header
