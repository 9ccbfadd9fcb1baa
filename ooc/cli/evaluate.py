"""ooc-eval: quality on labelled files."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from typing import Any

from ooc.cli import model_input
from ooc.cli.common import command_parser, non_negative_int, run_command
from ooc_ingest.base.console import Console, table
from ooc_ingest.base.escaping import quoted
from ooc_ingest.base.reading import Reading

_DESCRIPTION = "Compare a model's predictions with the labels in the input."

_EPILOG = """\
scores, from 0 to 1:
  accuracy           the share of rows that are right; for multilabel, whose whole set is
  macro_f1           the mean F1 of the labels that were true or predicted
  chunk_f1           for B-/I- tags: F1 of whole chunks, as conlleval counts
  hierarchical_f1    for trees: F1 of the nodes on the predicted and the true path
  micro_f1           for multilabel, with precision_at_1, _3 and _5
and for trees tree_error, the mean number of edges between the predicted and the true node.

examples:
  ooc-eval chunker.model test.txt --legal-tags
  ooc-eval news.model test.csv --json"""

_LISTED_LABELS = 30


def main(argv: Sequence[str] | None = None) -> int:
    parser = command_parser("eval", "MODEL INPUT...", _DESCRIPTION, _EPILOG)
    model_input.add_arguments(parser)
    parser.add_argument(
        "--skip-bad", type=non_negative_int, default=0, metavar="N", help="skip and report up to N unreadable rows"
    )
    return run_command(parser, _evaluate, argv)


def _evaluate(args: argparse.Namespace, console: Console) -> None:
    from ooc.model.saved import load_model
    from ooc.prediction.evaluation import evaluate
    from ooc.prediction.predictor import check_request

    reading = Reading(names=False, skip_bad=args.skip_bad)
    with load_model(args.model) as model:
        check_request(model.header, legal_tags=args.legal_tags)
        with model_input.open_input(args, model, reading, console, "Evaluating") as (batches, room):
            scores = evaluate(model, batches, room, args.legal_tags).scores
    for note in reading.notes():
        console.note(note)
    for message in reading.skipped:
        console.warn(f"skipped {message}")
    if unseen := scores["unseen_labels"]:
        examples = ", ".join(map(quoted, sorted(unseen, key=unseen.get, reverse=True)[:5]))
        console.warn(
            f"labels unseen in training count as errors: {examples}{', ...' * (len(unseen) > 5)} "
            f"({len(unseen):,} in all, in {sum(unseen.values()):,} of {scores['rows']:,} rows)."
        )
    console.result(scores | {"skipped": len(reading.skipped)}, _report(scores))


def _report(scores: dict[str, Any]) -> list[str]:
    numbers = [(name, value) for name, value in scores.items() if not isinstance(value, dict)]
    lines = table([(name, f"{value:,}" if isinstance(value, int) else f"{value:.4f}") for name, value in numbers])
    ranked = sorted(scores["per_label"].items(), key=lambda item: -item[1]["support"])
    rows = [("chunk" if "chunk_f1" in scores else "label", "precision", "recall", "f1", "support")]
    for name, row in ranked[:_LISTED_LABELS]:
        rows.append(
            (name, f"{row['precision']:.4f}", f"{row['recall']:.4f}", f"{row['f1']:.4f}", f"{row['support']:,}")
        )
    lines += ["", *table(rows)]
    if len(ranked) > _LISTED_LABELS:
        lines.append(f"... and {len(ranked) - _LISTED_LABELS:,} rarer labels; --json has them all.")
    return lines
