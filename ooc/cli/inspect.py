"""ooc-inspect: what is in a store or a model."""

from __future__ import annotations

import argparse
from collections.abc import Iterator, Sequence
from typing import Any

from ooc.cli.common import command_parser, run_command
from ooc.options.ingest import INGEST_OPTIONS
from ooc_ingest.base.console import Console, table
from ooc_ingest.base.escaping import shell_words
from ooc_ingest.base.sizes import format_size

_EPILOG = """\
weights are for unscaled values, at full precision:
  {"feature": "U02:the", "label": "B-NP", "weight": 1.5}
  {"previous": "B-NP", "label": "I-NP", "weight": 2.0}
A weight on an observation and a label pair has all four keys. An inner label's own leaf adds "own": true.

examples:
  ooc-inspect news.store --verify
  ooc-inspect news.model --weights | head"""

_LISTED_ITEMS = 12


def main(argv: Sequence[str] | None = None) -> int:
    parser = command_parser("inspect", "STORE|MODEL", "Show what is in a store or a model.", _EPILOG)
    parser.add_argument("path", metavar="STORE|MODEL", help="what ooc-ingest or ooc-train wrote")
    parser.add_argument(
        "--weights", action="store_true", help="print each of a model's non-zero weights as a JSON line"
    )
    parser.add_argument("--verify", action="store_true", help="check every checksum")
    return run_command(parser, _inspect, argv, compiles=False)


def _inspect(args: argparse.Namespace, console: Console) -> None:
    from ooc.api.inspecting import describe, weight_lines

    if args.weights:
        for text in weight_lines(args.path):
            console.write(text.encode())
    else:
        summary = describe(args.path, args.verify, console)
        console.result(summary, _report(summary))


def _report(summary: dict[str, Any]) -> Iterator[str]:
    """Plain values first, then a section for each table of them."""
    defaults = {name: declared.default for name, declared in INGEST_OPTIONS.items()}
    summary = summary | {
        "recipe": {key: value for key, value in summary["recipe"].items() if value and value != defaults.get(key)}
    }
    if summary["recipe"].get("template"):
        lines = [line.strip() for line in summary["recipe"]["template"].split("\n")]
        summary["recipe"]["template"] = [line for line in lines if line and not line.startswith("#")]
    if "training" in summary:
        summary["training"] = {name: value for name, value in summary["training"].items() if name != "retraining"}
    sections = {name: value for name, value in summary.items() if name in ("recipe", "training", "batches")}
    yield from _pairs({name: value for name, value in summary.items() if name not in sections})
    for name, section in sections.items():
        if section:
            yield from ("", name)
            if isinstance(section, dict):
                lines = _pairs(section)
            else:
                rows = [[_shown(key, value) for key, value in item.items()] for item in section]
                lines = table([list(section[0]), *rows], left=len(section[0]))
            yield from (f"  {line}" for line in lines)


def _pairs(fields: dict[str, Any]) -> list[str]:
    return table([(name, _shown(name, value)) for name, value in fields.items() if value is not None], left=2)


def _shown(name: str, value: Any) -> str:
    if isinstance(value, dict):
        value = [f"{key}: {_shown(key, item)}" for key, item in value.items() if item is not None]
    if name == "chosen":
        return shell_words(*value)
    if isinstance(value, list):
        items = [
            " ".join(map(str, item)) if isinstance(item, list) else _shown("", item) for item in value[:_LISTED_ITEMS]
        ]
        return ", ".join(items) + (f", ... ({len(value):,} in all)" if len(value) > len(items) else "")
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return format_size(value) if "bytes" in name else str(value) if name == "id" else f"{value:,}"
    return f"{value:.10g}" if isinstance(value, float) else str(value)
