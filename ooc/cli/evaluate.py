"""ooc-eval: quality on labelled files."""

from __future__ import annotations

import argparse
import heapq
import itertools
import json
from collections.abc import Sequence
from typing import Any

from ooc.cli.common import given, run_command
from ooc.cli.predict import model_parser
from ooc.options.predict import EvalOptions
from ooc_ingest.base.console import Console, table
from ooc_ingest.base.escaping import quoted
from ooc_ingest.base.option import options_of

_DESCRIPTION = "Compare a model's predictions with the labels in the input."

_EPILOG = """\
scores, from 0 to 1:
  accuracy           the share of rows that are right; for multilabel, whose whole set is
  macro_f1           the mean F1 of the labels that were true or predicted
  chunk_f1           for tags like B-PER, B_PER or PER-B: F1 of whole chunks, as conlleval counts
  hierarchical_f1    with a taxonomy: F1 of the predicted and the true labels' ancestors
  micro_f1           for multilabel, with precision_at_1, _3 and _5, ndcg_at_3 and _5, and recall_at_5
  auc                with two classes, with average_precision: how well the second is ranked first
  calibration_error  how far the best label's probability is from how often it is right; 0 is best
  coverage           under --precision: the share of rows answered; precision is the share of answers right
and, with 0 the best:
  log_loss           the mean of -ln(the true label's probability)
  tree_error         for trees: the mean number of edges between the predicted and the true node

examples:
  ooc-eval chunker.model test.txt
  ooc-eval catalogue.model test.csv --precision 0.95 --back-off
  ooc-eval news.model test.csv --json"""

_LISTED_LABELS = 30
_LISTED_CONFUSIONS = 5


def main(argv: Sequence[str] | None = None) -> int:
    return run_command(model_parser("eval", _DESCRIPTION, _EPILOG, EvalOptions), _evaluate, argv)


def _evaluate(args: argparse.Namespace, console: Console) -> None:
    from ooc.api.predicting import evaluate_files

    scores = evaluate_files(args.model, args.inputs, console, **given(args, options_of(EvalOptions)))
    if unseen := scores["unseen_labels"]:
        examples = ", ".join(map(quoted, sorted(unseen, key=unseen.get, reverse=True)[:5]))
        console.warn(
            f"labels unseen in training count as errors: {examples}{', ...' * (len(unseen) > 5)} "
            f"({len(unseen):,} in all, {sum(unseen.values()):,} times in {scores['rows']:,} rows)."
        )
    if console.as_json:  # in pieces, as there may be a million labels
        pieces = json.JSONEncoder().iterencode(scores)
        while text := "".join(itertools.islice(pieces, 1 << 14)):
            console.write(text.encode())
        console.write(b"\n")
    else:
        console.result(scores, _report(scores))


def _report(scores: dict[str, Any]) -> list[str]:
    numbers = [(name, value) for name, value in scores.items() if isinstance(value, int | float) and name != "skipped"]
    lines = table([(name, f"{value:,}" if isinstance(value, int) else f"{value:.4f}") for name, value in numbers])
    per_label = scores["per_label"]
    rows: list[Any] = [("chunk" if "chunk_f1" in scores else "label", "precision", "recall", "f1", "support")]
    for name, row in heapq.nlargest(_LISTED_LABELS, per_label.items(), key=lambda item: item[1]["support"]):
        rows.append((name, *(f"{row[key]:.4f}" for key in rows[0][1:4]), f"{row['support']:,}"))
    lines += ["", *table(rows)]
    if len(per_label) > _LISTED_LABELS:
        lines.append(f"... and {len(per_label) - _LISTED_LABELS:,} rarer labels; --json has them all.")
    if confusions := scores.get("confusions"):
        pairs = [(pair["label"], pair["predicted"], f"{pair['count']:,}") for pair in confusions[:_LISTED_CONFUSIONS]]
        lines += ["", *table([("label", "mistaken for", "count"), *pairs], left=2)]
    return lines
