"""ooc-train: a store to a model."""

from __future__ import annotations

import argparse
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import ooc
from ooc.cli.common import CommandParser, add_options, command_parser, given, run_command
from ooc.options.train import penalty_flags, train_options
from ooc_ingest.base.console import Console, format_duration, table
from ooc_ingest.base.escaping import shell_words
from ooc_ingest.base.sizes import format_size

if TYPE_CHECKING:
    from ooc import TrainResult

DESCRIPTION = """\
Train a sparse linear model on a store, inside --memory. With no penalty named,
it chooses the model and its options on held-out rows, and prints its score.
The model at -o is replaced atomically. After an interruption, the same command
resumes from its checkpoint."""

EPILOG = """\
Training minimises a sum over examples, not a mean. Penalties not named are 0,
and W_j is feature j's weights over all labels:

    sum of losses + l1 * |w|_1 + l2/2 * |w|_2^2
                  + group * sum_j |W_j|_2 + linf * sum_j |W_j|_inf

examples:
  ooc-train news.store -o news.model
  ooc-train news.store -o news.model --update --memory 512MB
  ooc-train news.store -o news.model --metric macro_f1 --max-size 10MB
  ooc-train news.store -o news.model --model hinge --group 5
  ooc-train news.store -o news.model --path 8 --valid-fraction 0.1 --report news.html

exit status: 0 done, 1 bad data or a failed write, 2 a wrong call, 3 the new
model was refused, 75 another process holds the model, 130 or 143 interrupted"""


def build_parser() -> CommandParser:
    parser = command_parser("train", "STORE -o MODEL", DESCRIPTION, EPILOG)
    parser.add_argument("store", metavar="STORE", help="what ooc-ingest wrote")
    parser.add_argument("-o", "--output", metavar="MODEL", required=True, help="nothing but a model is replaced")
    add_options(parser, train_options())
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    return run_command(build_parser(), _train, argv)


def _train(args: argparse.Namespace, console: Console) -> None:
    try:
        result = ooc.train(args.store, args.output, progress=console, **given(args, train_options()))
    except ooc.QualityError as refusal:
        if refusal.result is not None:
            console.result(refusal.result.to_json(), _summary(refusal.result, args))
        raise
    console.result(result.to_json(), _summary(result, args))


def _summary(result: TrainResult, args: argparse.Namespace) -> Iterator[str]:
    if result.path:
        rows = [
            [
                penalty_flags(fit["penalty"]),
                f"{fit['nonzeros']:,}",
                f"{fit['features_kept']:,}",
                f"{fit['score']:.4f}",
                "best" if fit["kept"] else "",
            ]
            for fit in result.path
        ]
        yield from table([["penalty", "non-zeros", "features", result.metric, ""], *rows])
        yield ""
    if result.trials:
        rows = [[" ".join(trial["flags"]), f"{trial['score']:.4f}", "best" * trial["kept"]] for trial in result.trials]
        yield from (*table([["tried", "score", ""], *rows]), "")
    outcome = f"{'Updated' if result.updated else 'Wrote'} {result.model}" if result.published else "Refused"
    yield f"{outcome}: {result.kind} model with {penalty_flags(result.penalty)}, in {format_duration(result.seconds)}"
    state = ("converged" if result.converged else "not converged") + (", resumed" if result.resumed else "")
    certainty = "estimated" if result.gap_is_estimate else "certified"
    facts = {
        "objective": f"{result.objective:.9g}, {state}",
        "lower bound": f"{result.lower_bound:.9g} ({certainty} gap {result.gap:.2g})",
        "weights": f"{result.nonzeros:,} non-zero" + f" of {result.parameters:,}" * (result.kind != "label-tree"),
        "features kept": _share(result.features_kept, result.features),
        "working set": _share(result.working_columns, result.features, " columns"),
        "work": f"epochs {result.epochs:,}, iterations {result.iterations:,}, evaluations {result.evaluations:,}",
        "bytes read": format_size(result.bytes_read),
        "peak memory": f"{format_size(result.peak_memory_bytes)} of {format_size(args.memory)}",
    }
    is_carried = result.score_is_running_mean
    if result.metric is not None and (result.published or not is_carried):
        source = "as a running mean over recent new rows" if is_carried else "on held-out rows"
        facts[result.metric] = f"{result.score:.4f} {source}"
        if result.score_error:
            facts[result.metric] += f", with a standard error of {result.score_error:.2g}"
        if result.previous_score is not None and not is_carried:
            facts[result.metric] += f"; the old model has {result.previous_score:.4f}"
    if result.chosen:
        facts["chosen"] = shell_words(*result.chosen)
    if args.report is not None:
        facts["report"] = args.report
    if args.suspects is not None:
        facts["suspects"] = args.suspects
    yield from (f"  {name:<15}{value}" for name, value in facts.items())
    if result.published:
        model = shell_words(result.model)
        yield f"Next: ooc-eval {model} TEST_FILE, or ooc-predict {model} NEW_FILE"


def _share(part: int, whole: int, unit: str = "") -> str:
    return f"{part:,} of {whole:,}{unit} ({part / max(whole, 1):.1%})"
