"""ooc-predict: predictions on standard output."""

from __future__ import annotations

import argparse
import itertools
import sys
from collections.abc import Sequence

from ooc.cli import model_input
from ooc.cli.common import command_parser, positive_int, run_command
from ooc_ingest.base.console import Console
from ooc_ingest.base.errors import UsageError

_DESCRIPTION = """\
Print a line for each input row, in order, and an empty line after each sequence.
The model knows how its training data was read. The input may lack labels."""

_EPILOG = """\
output:
  A row's label, or its labels joined by commas. --top and --marginals add tab-separated LABEL:VALUE fields.
  With --json, one object for each row or sequence: label (or labels), top, marginals.

examples:
  ooc-predict news.model today.csv --top 3
  ooc-predict chunker.model test.txt --echo --legal-tags | conlleval
  zcat rows.svm.gz | ooc-predict news.model - --json --marginals"""


def main(argv: Sequence[str] | None = None) -> int:
    parser = command_parser("predict", "MODEL INPUT...", _DESCRIPTION, _EPILOG)
    model_input.add_arguments(parser)
    add = parser.add_argument
    add("--top", type=positive_int, default=0, metavar="K", help="add the K best labels, or a chain's K best paths")
    add("--marginals", action="store_true", help="add each item's probability of every label")
    add("--echo", action="store_true", help="print each input row, with the prediction as a further column")
    return run_command(parser, _predict, argv)


def _predict(args: argparse.Namespace, console: Console) -> None:
    from ooc.model.saved import load_model
    from ooc.prediction.output import JsonLines, TextLines
    from ooc.prediction.predictor import Predictor, check_request
    from ooc_ingest.formats import Reading

    if args.echo and args.json:
        raise UsageError("--echo adds a column to text, and --json prints none. Use one of them.")
    with load_model(args.model) as model:
        check_request(model.header, args.top, args.marginals, args.legal_tags)
        on_terminal = sys.stdout is not None and sys.stdout.isatty()
        lines = JsonLines(model.header) if args.json else TextLines(model.header, args.echo, on_terminal)
        reading = Reading(names=False, echo=args.echo, labels_required=False)
        with model_input.open_input(args, model, reading, console, "Predicting") as (batches, room):
            predictor = Predictor(model, room, args.top, args.marginals, args.legal_tags)
            tiles = itertools.chain.from_iterable(map(predictor.predict, batches))
            for text in itertools.chain.from_iterable(map(lines.pieces, tiles)):
                console.write(text.encode())
    if predictor.no_known_features:
        console.warn("the model has a weight for none of the input's features. Check that it is the right model.")
