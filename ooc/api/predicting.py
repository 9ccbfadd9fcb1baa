"""What ooc-predict and ooc-eval do: a model on files, inside a budget for the whole process."""

import itertools
import sys
from typing import Any

from ooc.model.saved import load_model
from ooc.options.predict import EvalOptions, PredictOptions
from ooc.prediction.inputs import find_sources, open_input, suited_to
from ooc.prediction.output import JsonLines, TextLines
from ooc.prediction.predictor import Predictor
from ooc.prediction.request import check_request, reading_for
from ooc.prediction.table_files import check_table_path, write_predictions
from ooc.prediction.unfamiliar import InputWatch
from ooc_ingest.base.budget import Budget
from ooc_ingest.base.console import Console
from ooc_ingest.base.errors import UsageError
from ooc_ingest.base.reading import Reading


def print_predictions(path: str, inputs: list[str], log: Console, memory: Budget, threads: int, **flags: Any) -> None:
    request = PredictOptions(**flags)
    if request.echo and log.as_json:
        raise UsageError("--echo adds a column to text, and --json prints none. Use one of them.")
    with load_model(path) as model:
        header = model.header
        check_request(header, request)
        sources = find_sources(inputs, header.recipe, request)
        if request.output is not None:
            check_table_path(request.output, [path, *(source.path for source in sources if source.path)])
        reading = reading_for(header, request)
        with open_input(sources, header.recipe, request, reading, memory, threads, log) as (batches, room):
            predictor = Predictor(model, room)
            for doubt in predictor.doubts(request):
                log.warn(doubt)
            watched = suited_to(model, InputWatch(predictor).batches(batches, reading, log), reading, memory, room)
            tiles = itertools.chain.from_iterable(map(predictor.predict, watched, itertools.repeat(request)))
            if request.output is not None:
                rows = write_predictions(header, request, tiles)
                log.result({"output": request.output, "rows": rows}, [f"Wrote {rows:,} rows to {request.output}."])
                return
            on_terminal = sys.stdout is not None and sys.stdout.isatty()
            lines = JsonLines(header) if log.as_json else TextLines(header, request.echo, on_terminal)
            for text in itertools.chain.from_iterable(map(lines.pieces, tiles)):
                log.write(text.encode())


def evaluate_files(
    path: str, inputs: list[str], log: Console, memory: Budget, threads: int, **flags: Any
) -> dict[str, Any]:
    from ooc.prediction.evaluation import request_for, score_batches

    options = EvalOptions(**flags)
    reading = Reading(names=False, skip_bad=options.skip_bad)
    with load_model(path) as model:
        request = request_for(model.header, options)
        check_request(model.header, request)
        sources = find_sources(inputs, model.header.recipe, options)
        with open_input(sources, model.header.recipe, options, reading, memory, threads, log) as (batches, room):
            predictor = Predictor(model, room)
            for doubt in predictor.doubts(request):
                log.warn(doubt)
            watched = suited_to(model, InputWatch(predictor).batches(batches, reading, log), reading, memory, room)
            scores = score_batches(predictor, watched, options, log)
    for note in reading.notes():
        log.note(note)
    for message in reading.skipped:
        log.warn(f"skipped {message}")
    return scores | {"skipped": len(reading.skipped)}
