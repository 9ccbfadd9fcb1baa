"""Checks, before any work, that what a run will write replaces nothing that it shouldn't."""

from __future__ import annotations

import os
from pathlib import Path

from ooc.model.file import is_model
from ooc.options.train import FilePath, TrainOptions
from ooc.training.nightly.files import previous_path
from ooc_ingest.base.durable import check_writable, make_folders, write_errors
from ooc_ingest.base.errors import UsageError


def same_path(first: FilePath, second: FilePath) -> bool:
    return os.path.realpath(first) == os.path.realpath(second)


def check_model_path(output: FilePath) -> None:
    if not os.fspath(output) or os.fspath(output).endswith(("/", os.sep)):
        raise UsageError(f"-o {os.fspath(output)!r} doesn't name a file. A model is one file, such as news.model.")
    if os.path.exists(output) and not is_model(output):
        what = "a folder" if os.path.isdir(output) else "not a model"
        raise UsageError(f"{output} exists and is {what}, so it won't be replaced. Give -o another name.")


def check_destinations(store: FilePath, output: FilePath, options: TrainOptions, inputs: list[Path]) -> None:
    """`inputs` are the validation files."""
    check_model_path(output)
    taken: list[tuple[str, FilePath]] = [("--valid", path) for path in inputs]
    if options.update and os.path.lexists(previous := previous_path(output)) and not is_model(previous):
        raise UsageError(f"--update keeps the old model as {previous}, but that is something else. Move it away.")
    for flag, path in (("-o", output), ("--trace", options.trace), ("--report", options.report)):
        if path is None:
            continue
        if Path(os.path.realpath(path)).is_relative_to(os.path.realpath(store)):
            raise UsageError(f"{flag} {path} is inside the store, which only ooc-ingest writes. Put it beside it.")
        for other_flag, other in taken:
            if same_path(path, other):
                raise UsageError(f"{flag} and {other_flag} both name {path}. Give {flag} a file of its own.")
        if flag != "-o" and (os.path.isdir(path) or is_model(path)):
            what = "folder" if os.path.isdir(path) else "model"
            raise UsageError(f"{flag} {path} is a {what}, and won't be replaced. Give {flag} a file of its own.")
        taken.append((flag, path))
    if options.report is not None:
        _check_report_path(Path(options.report))


def _check_report_path(report: Path) -> None:
    if report.exists() and not report.is_file():  # a rename would put a file in the device's or pipe's place
        raise UsageError(f"--report {report} is not a plain file. Give a name such as report.html.")
    with write_errors(report):
        folder = Path(os.path.realpath(report)).parent
        make_folders(folder)
        check_writable(folder)
