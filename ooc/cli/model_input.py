"""What ooc-predict and ooc-eval share: a model, and input for it."""

from __future__ import annotations

import argparse
import contextlib
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

from ooc_ingest.base.budget import Budget
from ooc_ingest.base.console import Console
from ooc_ingest.features.recipe import FORMATS

if TYPE_CHECKING:
    from ooc.model.saved import SavedModel
    from ooc_ingest.base.batch import Batch
    from ooc_ingest.formats import Reading


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="the file that ooc-train wrote")
    add("inputs", nargs="+", metavar="INPUT", help="files, folders, or - for standard input; may be compressed")
    add("--format", choices=FORMATS, metavar="NAME", help=f"if not the training data's: {', '.join(FORMATS)}")
    add("--encoding", metavar="NAME", help="the input's encoding, if not the training data's")
    add("--decimal", choices=("point", "comma"), help="a table's decimal mark, if not the training data's")
    add("--legal-tags", action="store_true", help="decode only paths in which an I-X follows B-X or I-X")


@contextlib.contextmanager
def open_input(
    args: argparse.Namespace, model: SavedModel, reading: Reading, console: Console, stage: str
) -> Iterator[tuple[Iterable[Batch], int]]:
    """The input's batches, and the bytes of --memory that are left for predicting."""
    from ooc.prediction.inputs import batch_nonzeros, read_all, recipe_for, within_cap
    from ooc_ingest.formats import expand_inputs

    sources = expand_inputs(args.inputs)
    recipe = recipe_for(model.header.recipe, sources, format=args.format, encoding=args.encoding, decimal=args.decimal)
    reading.batch_nonzeros = batch_nonzeros(args.memory)
    # A thread that waits on a pipe could not be interrupted.
    read_ahead = args.threads > 1 and all(source.size is not None for source in sources)
    with within_cap(read_all(sources, recipe, reading, console, stage), Budget(args.memory), read_ahead) as opened:
        yield opened
