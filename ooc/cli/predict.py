"""ooc-predict: predictions on standard output."""

from __future__ import annotations

import argparse
from collections.abc import Sequence

from ooc.cli.common import CommandParser, add_options, command_parser, given, run_command
from ooc.options.predict import PredictOptions
from ooc_ingest.base.console import Console
from ooc_ingest.base.option import options_of

_DESCRIPTION = """\
Print a line for each input row, in order, and an empty line after each sequence.
The model knows how its training data was read. The input may lack labels. A pipe is answered as it is fed."""

_EPILOG = """\
output:
  A row's label, or its labels joined by commas, after its id if it has one. --top and --marginals add
  tab-separated LABEL:VALUE fields, and --explain FEATURE:CONTRIBUTION fields.
  With --json, one object for each row or sequence: id, label (or labels), top, marginals, because.

  With -o, a table with the columns id, label and probability, and under --top label_2, probability_2 and so on.

examples:
  ooc-predict news.model today.csv --id url --top 3
  ooc-predict catalogue.model new.csv --precision 0.95 --back-off -o answers.csv --keep title
  ooc-predict tags.model posts.jsonl --threshold 0.3 --explain 5 --json
  ooc-predict names.model news.txt --format text --spans
  ooc-predict chunker.model test.txt --echo | conlleval
  zcat rows.svm.gz | ooc-predict news.model - --json --marginals"""


def main(argv: Sequence[str] | None = None) -> int:
    return run_command(model_parser("predict", _DESCRIPTION, _EPILOG, PredictOptions), _predict, argv)


def model_parser(command: str, description: str, epilog: str, options: type) -> CommandParser:
    """For a command that takes a model, and input for it."""
    parser = command_parser(command, "MODEL INPUT...", description, epilog)
    add = parser.add_argument
    add("model", metavar="MODEL", help="the file that ooc-train wrote")
    add("inputs", nargs="+", metavar="INPUT", help="files, folders, or - for standard input; may be compressed")
    declared = options_of(options)
    if (output := declared.pop("output", None)) is not None:
        add("-o", "--output", metavar=output.metavar, help=output.help)
    add_options(parser, declared)
    return parser


def _predict(args: argparse.Namespace, console: Console) -> None:
    from ooc.api.predicting import print_predictions

    print_predictions(args.model, args.inputs, console, **given(args, options_of(PredictOptions)))
