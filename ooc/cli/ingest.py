"""ooc-ingest: files to a store."""

from __future__ import annotations

import argparse
import contextlib
import dataclasses
import shlex
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from ooc.cli.common import CommandParser, command_parser, non_negative_int, positive_int, run_command
from ooc.cli.console import Console, format_duration
from ooc_ingest.base.sizes import format_size
from ooc_ingest.base.system import keep_freed_memory
from ooc_ingest.features.recipe import FORMATS, VALUES, Recipe

if TYPE_CHECKING:
    from ooc_ingest.pipeline.run import IngestResult
    from ooc_ingest.pipeline.tasks import Workers

_DESCRIPTION = """\
Read labelled files, in one pass and inside --memory, into a store that ooc-train trains on.

The feature steps apply in the order listed. The store and its models record them, so
--append, ooc-predict and ooc-eval need none repeated."""

_EXAMPLES = """\
examples:
  ooc-ingest train.svm.gz -o news.store --values log --normalize l2
  ooc-ingest train.txt -o chunks.store --template template
  ooc-ingest products.csv -o shop.store --label category --label-path ' > ' --text title --ngrams 2
  ooc-ingest exports/ -o shop.store --append --keep-last 90
  ooc-ingest -o shop.store --drop-batch 17"""


def build_parser() -> CommandParser:
    """Flags of the recipe default to None, so that an append can tell which were given."""
    parser = command_parser("ingest", "INPUT... -o STORE", _DESCRIPTION, _EXAMPLES)
    add = parser.add_argument_group("input").add_argument
    add("inputs", nargs="*", default=[], metavar="INPUT", help="files, folders or -; plain, gzip, bzip2, xz or zstd")
    add("--format", choices=FORMATS, help="default: auto. libsvm covers LSHTC, and csv covers TSV")
    add("--sequences", action="store_true", help="libsvm, vw: an empty line ends a sequence")
    add("--template", metavar="FILE", help="conll: a CRF++ or Wapiti feature template (default: a built-in one)")
    add("--encoding", metavar="NAME", help="the input's encoding, such as cp1252 or euc-jp")
    add("--skip-bad", type=non_negative_int, default=0, metavar="N", help="skip and report up to N bad rows")

    add = parser.add_argument_group("taxonomy").add_argument
    add("--taxonomy", metavar="FILE", help="each line is a top-down path of nodes, such as: parent child")
    add("--label-path", metavar="SEP", help="labels are paths, such as Home > Garden, and give the taxonomy")
    add("--first-parent", action="store_true", help="keep a node's first parent; otherwise a second is an error")

    add = parser.add_argument_group("tables (other columns are numbers or categories)").add_argument
    add("--label", metavar="COL", help="the column of labels")
    add("--text", action="append", metavar="COL", help="a column of text, split into words; repeats")
    add("--category", action="append", metavar="COL", help="a column of categories, even if it holds numbers; repeats")
    add("--decimal", choices=["point", "comma"], help="the decimal mark, where a table leaves it open")
    add("--weight", metavar="COL", help="the column of row weights")
    add("--label-sep", metavar="SEP", help="what stands between a row's labels")

    add = parser.add_argument_group("feature steps").add_argument
    add("--ngrams", type=positive_int, metavar="N", help="word n-grams up to N (default: 1)")
    add("--ignore", action="append", metavar="NAME", help="drop a feature or a table's column; repeats")
    add("--values", choices=VALUES, help="default: raw. log is log(1 + v)")
    add("--normalize", choices=["l2"], help="scale each row to length 1")
    add("--degree", type=int, choices=[1, 2], help="2 adds the product of each pair of a row's features")
    add("--bias", action="store_true", help="add a constant feature")
    add("--boundaries", action="store_true", help="add features on a sequence's first and last item")
    add("--hash-bits", type=positive_int, metavar="B", help="fold the features into 2^B columns")

    store = parser.add_argument_group("store")
    store.add_argument("-o", "--output", required=True, metavar="STORE", help="the folder to write")
    add = store.add_mutually_exclusive_group().add_argument
    add("--append", action="store_true", help="add a batch, creating the store if need be; known input is skipped")
    add("--overwrite", action="store_true", help="replace an existing store; anything else is left alone")
    add = store.add_argument
    add("--keep-last", type=positive_int, metavar="N", help="with --append: drop all but the newest N batches")
    add("--drop-batch", type=positive_int, action="append", metavar="ID", help="remove a batch that ooc-inspect lists")

    add = parser.add_argument_group("more processes").add_mutually_exclusive_group().add_argument
    add("--workers", type=positive_int, metavar="N", help="read with N local processes, all inside --memory")
    add("--scheduler", metavar="ADDRESS", help="read on a dask cluster that shares the files; --memory is per worker")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    if argv is None:  # so the process is ours
        keep_freed_memory()
    return run_command(build_parser(), _ingest, argv)


def _ingest(args: argparse.Namespace, console: Console) -> None:
    from ooc_ingest.formats.decoding import read_text
    from ooc_ingest.pipeline.run import ingest

    names = (field.name for field in dataclasses.fields(Recipe))
    given = {name: value for name in names if (value := getattr(args, name, None)) not in (None, False)}
    recipe = Recipe(**given)
    if args.template is not None:
        recipe = dataclasses.replace(recipe, template=read_text(args.template, args.encoding))
    with _workers(args) as workers:
        result = ingest(
            args.inputs,
            args.output,
            recipe,
            taxonomy=args.taxonomy,
            first_parent=args.first_parent,
            append=args.append,
            overwrite=args.overwrite,
            keep_last=args.keep_last,
            drop_batch=args.drop_batch,
            skip_bad=args.skip_bad,
            memory=args.memory,
            threads=args.threads,
            progress=console,
            workers=workers,
            explicit=given,
        )
    console.result(dataclasses.asdict(result), _summary(result, args))


@contextlib.contextmanager
def _workers(args: argparse.Namespace) -> Iterator[Workers | None]:
    if not args.workers and not args.scheduler:
        yield None
        return
    from ooc.cluster.connection import open_cluster
    from ooc_ingest.pipeline.tasks import Workers

    with open_cluster(args.workers, args.scheduler, args.memory, args.threads) as cluster:
        yield Workers(cluster.client.get_executor(pure=False), cluster.workers, cluster.worker_memory)


def _summary(result: IngestResult, args: argparse.Namespace) -> Iterator[str]:
    if args.append and result.batch:
        yield f"Added {_counted(result.added_rows, 'row')} as batch {result.batch}."
    elif args.append and args.inputs:
        yield "No new rows."
    rows = _counted(result.rows, "row") + (f" in {_counted(result.sequences, 'sequence')}" if result.sequences else "")
    counts = [(result.features, "feature"), (result.labels, "label"), (result.nonzeros, "non-zero")]
    yield f"{args.output}: " + ", ".join([rows, *(_counted(*item) for item in counts), format_size(result.store_bytes)])
    if result.skipped:
        yield f"Skipped {_counted(result.skipped, 'bad row')}."
    memory = f"{format_size(result.peak_memory_bytes)} of {format_size(args.memory)}"
    yield f"Took {format_duration(result.seconds)}; peak memory {memory}."
    if result.rows:
        model = args.output.rstrip("/\\").removesuffix(".store").removesuffix(".zarr") + ".model"
        yield f"Next: ooc-train {shlex.quote(args.output)} -o {shlex.quote(model)}"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
