"""What ooc-predict and ooc-eval do: a model on files, inside a budget for the whole process."""

import itertools
import sys
from typing import Any

from ooc.model.saved import load_model
from ooc.options.predict import EvalOptions, PredictOptions
from ooc.prediction.evaluation import evaluate
from ooc.prediction.inputs import open_input
from ooc.prediction.output import JsonLines, TextLines
from ooc.prediction.predictor import Predictor, check_request
from ooc_ingest.base.budget import Budget
from ooc_ingest.base.console import Console
from ooc_ingest.base.errors import UsageError
from ooc_ingest.base.reading import Reading


def print_predictions(path: str, inputs: list[str], log: Console, memory: Budget, threads: int, **flags: Any) -> None:
    options = PredictOptions(**flags)
    if options.echo and log.as_json:
        raise UsageError("--echo adds a column to text, and --json prints none. Use one of them.")
    with load_model(path) as model:
        check_request(model.header, options.top, options.marginals, options.legal_tags)
        on_terminal = sys.stdout is not None and sys.stdout.isatty()
        lines = JsonLines(model.header) if log.as_json else TextLines(model.header, options.echo, on_terminal)
        reading = Reading(names=False, echo=options.echo, labels_required=False)
        with open_input(inputs, model.header.recipe, options, reading, memory, threads, log) as (batches, room):
            predictor = Predictor(model, room, options.top, options.marginals, options.legal_tags)
            tiles = itertools.chain.from_iterable(map(predictor.predict, batches))
            for text in itertools.chain.from_iterable(map(lines.pieces, tiles)):
                log.write(text.encode())
    if predictor.no_known_features:
        log.warn("the model has a weight for none of the input's features. Check that it is the right model.")


def evaluate_files(path: str, inputs: list[str], log: Console, memory: Budget, threads: int, **flags: Any) -> Any:
    options = EvalOptions(**flags)
    reading = Reading(names=False, skip_bad=options.skip_bad)
    with load_model(path) as model:
        check_request(model.header, legal_tags=options.legal_tags)
        with open_input(inputs, model.header.recipe, options, reading, memory, threads, log) as (batches, room):
            scores = evaluate(model, batches, room, options.legal_tags).scores
    for note in reading.notes():
        log.note(note)
    for message in reading.skipped:
        log.warn(f"skipped {message}")
    return scores | {"skipped": len(reading.skipped)}
