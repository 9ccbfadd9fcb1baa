"""Checks, before any work, that what a run will write replaces nothing that it shouldn't."""

from __future__ import annotations

import os
from pathlib import Path

from ooc.model.file import is_model
from ooc.options.train import FilePath, TrainOptions
from ooc.prediction.table_files import check_table_path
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
    written = {"-o": output, "--trace": options.trace, "--report": options.report, "--suspects": options.suspects}
    for flag, path in written.items():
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
        _check_writable("--report", Path(options.report), "report.html")
    if options.suspects is not None:
        _check_writable("--suspects", Path(options.suspects), "suspects.csv")
        check_table_path(options.suspects, [], "--suspects")


def _check_writable(flag: str, path: Path, example: str) -> None:
    if path.exists() and not path.is_file():  # a rename would put a file in the device's or pipe's place
        raise UsageError(f"{flag} {path} is not a plain file. Give a name such as {example}.")
    with write_errors(path):
        folder = Path(os.path.realpath(path)).parent
        make_folders(folder)
        check_writable(folder)
