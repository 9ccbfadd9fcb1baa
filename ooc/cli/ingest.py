"""ooc-ingest: files to a store."""

from __future__ import annotations

import argparse
import dataclasses
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import ooc
from ooc.cli.common import (
    CommandParser,
    add_options,
    command_parser,
    given,
    run_command,
)
from ooc.options.ingest import INGEST_OPTIONS
from ooc_ingest.base.console import Console, format_duration
from ooc_ingest.base.escaping import shell_words
from ooc_ingest.base.sizes import format_size
from ooc_ingest.base.system import keep_freed_memory

if TYPE_CHECKING:
    from ooc import IngestResult

_DESCRIPTION = """\
Read labelled files, in one pass and inside --memory, into a store that ooc-train trains on.

The feature steps apply in the order listed. The store and its models record them, so
--append, ooc-predict and ooc-eval need none repeated."""

_EXAMPLES = """\
examples:
  ooc-ingest train.svm.gz -o news.store --values log --normalize l2
  ooc-ingest train.txt -o chunks.store --template template
  ooc-ingest products.csv -o shop.store --label category --label-path " > " --text title --ngrams 2
  ooc-ingest exports/ -o shop.store --append --keep-last 90
  ooc-ingest dump.csv -o shop.store --sync --key sku
  ooc-ingest -o shop.store --delete keys.txt --relabel merged.csv"""


def build_parser() -> CommandParser:
    parser = command_parser("ingest", "INPUT... -o STORE", _DESCRIPTION, _EXAMPLES)
    parser.add_argument("inputs", nargs="*", default=[], metavar="INPUT", help="files, folders or -; may be compressed")
    parser.add_argument("-o", "--output", required=True, metavar="STORE", help="the folder to write")
    add_options(parser, INGEST_OPTIONS)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    if argv is None:  # so the process is ours
        keep_freed_memory()
    return run_command(build_parser(), _ingest, argv)


def _ingest(args: argparse.Namespace, console: Console) -> None:
    result = ooc.ingest(args.inputs or None, args.output, progress=console, **given(args, INGEST_OPTIONS))
    console.result(dataclasses.asdict(result), _summary(result, args))


def _summary(result: IngestResult, args: argparse.Namespace) -> Iterator[str]:
    if args.append or args.sync or args.delete:
        yield _changes(result)
    rows = _counted(result.rows, "row") + (f" in {_counted(result.sequences, 'sequence')}" if result.sequences else "")
    counts = [(result.features, "feature"), (result.labels, "label"), (result.nonzeros, "non-zero")]
    yield f"{args.output}: " + ", ".join([rows, *(_counted(*item) for item in counts), format_size(result.store_bytes)])
    if result.added_rows:
        from ooc.api.describing import table_summary

        yield from table_summary(args.output)
    if result.skipped:
        yield f"Skipped {_counted(result.skipped, 'bad row')}."
    memory = f"{format_size(result.peak_memory_bytes)} of {format_size(args.memory)}"
    yield f"Took {format_duration(result.seconds)}; peak memory {memory}."
    if result.rows:
        model = args.output.rstrip("/\\").removesuffix(".store").removesuffix(".zarr") + ".model"
        update = " --update" if args.append or args.sync else ""
        yield f"Next: ooc-train {shell_words(args.output)} -o {shell_words(model)}{update}"


def _changes(result: IngestResult) -> str:
    counts = {"added": result.added_rows, "replaced": result.replaced_rows, "deleted": result.deleted_rows}
    changes = ", ".join(f"{verb} {_counted(count, 'row')}" for verb, count in counts.items() if count)
    if not changes:
        return "No new rows."
    return changes.capitalize() + (f" as batch {result.batch}." if result.batch else ".")


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
