"""ooc-train: a store to a model."""

from __future__ import annotations

import argparse
import dataclasses
import shlex
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from ooc.cli.common import CommandParser, command_parser, run_command
from ooc.cli.console import Console, format_duration, table
from ooc.options import MODELS, SCALES, SOLVERS, TrainOptions, penalty_flags
from ooc_ingest.base.sizes import format_size

if TYPE_CHECKING:
    from ooc.training import TrainResult

DESCRIPTION = """\
Train a sparse linear model on a store, inside --memory. It minimises a sum over
examples, not a mean:

    sum of losses + l1 * |w|_1 + l2/2 * |w|_2^2
                  + group * sum_j |W_j|_2 + linf * sum_j |W_j|_inf

W_j is feature j's weights over all labels. Penalties not named are 0; with none
named, --l1 1. The model at -o is replaced atomically. After an interruption, the
same command resumes from its checkpoint."""

EPILOG = """\
examples:
  ooc-train news.store -o news.model --l1 0.2 --memory 512MB
  ooc-train news.store -o news.model --path 8 --valid-fraction 0.1 --report news.html
  ooc-train news.store -o news.model --model hinge --group 5
  ooc-train tags.store -o tags.model --warm-start tags.model --valid dev.txt --min-score 0.9

exit status: 0 done, 1 bad data or a failed write, 2 a wrong call, 3 refused by
--min-score, 75 another process holds the model, 130 or 143 interrupted"""


def build_parser() -> CommandParser:
    parser = command_parser("train", "STORE -o MODEL", DESCRIPTION, EPILOG)
    add = parser.add_argument_group("files").add_argument
    add("store", metavar="STORE", help="what ooc-ingest wrote")
    add("-o", "--output", metavar="MODEL", required=True, help="the model to write; nothing but a model is replaced")
    add("--warm-start", metavar="MODEL", help="start from its weights; it may be the output, even before that exists")
    add("--trace", metavar="FILE", help="write a JSON line for each iteration")
    add("--report", metavar="FILE.html", help="write a self-contained page on the run and the model")
    add("--scratch", metavar="DIR", help="where temporary files go (default: beside the model)")

    add = parser.add_argument_group("the objective").add_argument
    add(
        "--model",
        choices=MODELS,
        metavar="KIND",
        help="auto (default: from the store), chain (CRF), tree (softmax over a taxonomy), softmax, logistic "
        "(one-vs-rest), hinge (multiclass squared hinge; ranking on multilabel data) or ovr-hinge",
    )
    add("--l1", type=float, metavar="X", help="makes single weights zero")
    add("--l2", type=float, metavar="X", help="keeps weights small; alone, it gives a dense model")
    add("--group", type=float, metavar="X", help="drops whole features")
    add("--linf", type=float, metavar="X", help="drops whole features, and caps those that stay")
    add("--scale", choices=SCALES, help="scale each column; the penalty is on the scaled weights (default: none)")
    add("--class-weight", choices=("balanced",), help="weigh a row by rows / (labels * its label's count)")

    choosing = parser.add_argument_group("choosing the penalty")
    add = choosing.add_argument
    add("--path", type=int, metavar="N", help="try N penalties, from the largest useful one down to the one named")
    add = choosing.add_mutually_exclusive_group().add_argument
    add("--valid", action="append", metavar="INPUT", help="labelled data to score on, as it was ingested; repeats")
    add("--valid-fraction", type=float, metavar="F", help="hold this share of the store out of training, to score on")
    choosing.add_argument(
        "--min-score",
        type=float,
        metavar="X",
        help="exit 3 and leave the old model if chunk_f1, micro_f1 or accuracy is below X (from 0 to 1)",
    )

    solving = parser.add_argument_group("solving")
    add = solving.add_argument
    add("--solver", choices=SOLVERS, metavar="NAME", help=f"{', '.join(SOLVERS)} (default: auto)")
    add(
        "--tol", type=float, metavar="T", help="aim for an objective within T, relative, of the optimum (default: 1e-4)"
    )
    add("--gap", type=float, metavar="G", help="go on until the certified relative gap is at most G")
    add("--max-iter", type=int, metavar="N", help="stop each solve after N iterations, with the best model so far")
    add("--max-time", type=float, metavar="SECONDS", help="stop after this long, with the best model so far")
    add("--checkpoint-every", type=float, metavar="SECONDS", help="how often to save (default: every 2 to 60 s)")
    add("--seed", type=int, metavar="N", help="seeds the solvers' random orders (default: 0)")
    add = solving.add_mutually_exclusive_group().add_argument
    add("--workers", type=int, metavar="N", help="run on a local dask cluster of N processes")
    add("--scheduler", metavar="ADDRESS", help="run on a dask cluster that shares the store's file system")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    return run_command(build_parser(), _train, argv)


def _train(args: argparse.Namespace, console: Console) -> None:
    given = {field.name: getattr(args, field.name) for field in dataclasses.fields(TrainOptions)}
    flags = {name: value for name, value in given.items() if value is not None}
    TrainOptions(**flags)  # a wrong call is answered before the slow imports

    from ooc.training import ModelRefused, train

    try:
        result = train(args.store, args.output, memory=args.memory, threads=args.threads, progress=console, **flags)
    except ModelRefused as refusal:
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
    outcome = f"Wrote {result.model}" if result.published else "Refused"
    yield f"{outcome}: {result.kind} model with {penalty_flags(result.penalty)}, in {format_duration(result.seconds)}"
    state = ("converged" if result.converged else "not converged") + (", resumed" if result.resumed else "")
    facts = {
        "objective": f"{result.objective:.9g}, {state}",
        "lower bound": f"{result.lower_bound:.9g} (certified gap {result.gap:.2g})",
        "weights": f"{result.nonzeros:,} non-zero of {result.parameters:,}",
        "features kept": _share(result.features_kept, result.features),
        "working set": _share(result.working_columns, result.features, " columns"),
        "work": f"epochs {result.epochs:,}, iterations {result.iterations:,}, evaluations {result.evaluations:,}",
        "bytes read": format_size(result.bytes_read),
        "peak memory": f"{format_size(result.peak_memory_bytes)} of {format_size(args.memory)}",
    }
    if result.metric is not None:
        facts[result.metric] = f"{result.score:.4f} on the validation data"
    if args.report is not None:
        facts["report"] = args.report
    yield from (f"  {name:<15}{value}" for name, value in facts.items())
    if result.published:
        model = shlex.quote(result.model)
        yield f"Next: ooc-eval {model} TEST_FILE, or ooc-predict {model} NEW_FILE"


def _share(part: int, whole: int, unit: str = "") -> str:
    return f"{part:,} of {whole:,}{unit} ({part / max(whole, 1):.1%})"
