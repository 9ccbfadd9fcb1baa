"""A model at work on data from Python."""

from __future__ import annotations

import dataclasses
import itertools
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property, lru_cache
from typing import Any, TypeVar

import numpy as np

from ooc.api.data import as_sources, is_files, is_matrix, items_of
from ooc.api.host import Logged, Size, allowance
from ooc.api.texts import PlainRows, SentenceSource
from ooc.model.saved import SavedModel
from ooc.options.predict import PredictOptions
from ooc.prediction.abstention import answer_names
from ooc.prediction.few_rows import FewRows
from ooc.prediction.inputs import LEAST_ROOM, batch_nonzeros, recipe_for, reserve, spelling_of
from ooc.prediction.output import JsonLines
from ooc.prediction.predictor import Predictor
from ooc.prediction.request import check_request, reading_for, score_cut, set_threshold
from ooc.prediction.sequences import UNKNOWN_TAGS
from ooc.prediction.table_files import check_table_path
from ooc.prediction.tiles import Predictions
from ooc.prediction.unfamiliar import InputWatch
from ooc_ingest.base.batch import Batch
from ooc_ingest.base.errors import BudgetError, UsageError
from ooc_ingest.base.sizes import MB
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.formats import Reading, read_batches
from ooc_ingest.formats.detect import TABLES

_Result = TypeVar("_Result")


class ModelRunner:
    """Threads may share it."""

    def __init__(self, saved: SavedModel, memory: Size) -> None:
        self._saved, self._header = saved, saved.header
        added = allowance(memory)
        if added < (least := reserve(added) + LEAST_ROOM):
            raise BudgetError(f"Predicting doesn't fit in memory={memory!r}. Allow {least // MB}MB or more.", least)
        self._room, self._batch_nonzeros = added - reserve(added), batch_nonzeros(added)
        self._engine: tuple[Predictor, InputWatch] | None = None
        self._lock = threading.Lock()
        self._warned: set[str] = set()
        self._plain = PlainRows(saved.header.recipe)

    def cut(self, threshold: float | None) -> float:
        """The score above which a label is in a row's set; 0 if a calibrated probability decides that."""
        check_request(self._header, request_of(threshold=threshold))
        return score_cut(self._header, threshold) if set_threshold(self._header, threshold) is None else 0.0

    def release(self) -> None:
        self._engine = None

    @cached_property
    def names(self) -> np.ndarray:
        return np.array(answer_names(self._header), object)

    @cached_property
    def lines(self) -> JsonLines:
        return JsonLines(self._header)

    @cached_property
    def _few_rows(self) -> FewRows:
        return FewRows(self._header.recipe)

    def ready(self, request: PredictOptions) -> tuple[Predictor, InputWatch]:
        """The weights are read at the first call, and once however many threads make it."""
        if (engine := self._engine) is None:
            with self._lock:
                if (engine := self._engine) is None:
                    predictor = Predictor(self._saved, self._room)
                    engine = self._engine = predictor, InputWatch(predictor)
        for doubt in engine[0].doubts(request):
            if doubt not in self._warned:
                self._warned.add(doubt)
                Logged().warn(doubt)
        return engine

    def read(
        self, data: Any, lengths: Any, labels: Any, reading: Reading, request: PredictOptions | None = None
    ) -> Iterator[Batch]:
        recipe, spelling = self._header.recipe, {} if request is None else spelling_of(request)
        data, reading.batch_nonzeros = self._plain.of(data), self._batch_nonzeros
        if spelling.get("format") == "text" and (self._plain.are_sentences(data) or not is_files(data)):
            sentences = SentenceSource(data)
            return sentences.batches(recipe_for(recipe, [sentences], **spelling), reading)
        if self._plain.are_sentences(data):
            raise UsageError("Running text has no tokens for labels to go with. Give a list of words for each text.")
        if recipe.sequence_by and isinstance(data, list | tuple) and data and isinstance(data[0], list):
            spelling |= {"sequence_by": None}  # each list of tokens is a sequence already
        sources = as_sources(data, dataclasses.replace(recipe, **spelling), labels, lengths=lengths)
        if request is not None and request.output is not None:
            check_table_path(request.output, [source.path for source in sources if source.path])
        recipe = recipe_for(recipe, sources, **spelling)
        reading.live = not reading.labels_required and is_files(data) and any(item.size is None for item in sources)
        return (batch for source in sources for batch in read_batches(source, recipe, reading))

    def for_data(self, request: PredictOptions, data: Any) -> PredictOptions:
        """Strings for a tagger are running text."""
        return dataclasses.replace(request, format="text") if self._plain.are_sentences(data) else request

    def tiles(self, data: Any, request: PredictOptions, lengths: Any = None, tags: Any = None) -> Iterator[Predictions]:
        predictor, watch = self.ready(request)
        if isinstance(data, list | tuple) and not data:
            return iter(())
        if lengths is None and not (request.explain or request.id or request.output):
            data = self._plain.of(data)
            if batch := self._few_rows.batch(self._plain.of_small_frame(data) or data):
                return predictor.predict(batch, request)
        reading = reading_for(self._header, request)
        reading.id = request.id
        batches = watch.batches(self.read(data, lengths, tags, reading, request), reading, Logged())
        return itertools.chain.from_iterable(map(predictor.predict, batches, itertools.repeat(request)))

    def results(
        self,
        data: Any,
        lengths: Any,
        fixed_tags: Any,
        request: PredictOptions,
        convert: Callable[[Predictions], Iterable[_Result]],
        empty: Callable[[], _Result],
    ) -> Iterator[_Result]:
        """Only tables and running text yield an empty sequence, so otherwise its result is put back in its place."""
        recipe, sizes = self._header.recipe, deque(() if lengths is None else lengths)
        tags = _given_tags(fixed_tags, data, recipe) if request.fixed_tags else None
        if recipe.sequences:
            request = self.for_data(request, data)
            if not (is_files(data) or is_matrix(data) or _is_table(recipe) or request.format == "text"):
                data = _measured(data, sizes)
        tiles = self.tiles(data, request, lengths, tags)
        return _with_empties(itertools.chain.from_iterable(map(convert, tiles)), sizes, empty)

    def with_usual_id(self, data: Any, given: str | None, format: str | None) -> tuple[Any, str | None]:
        """The data, and the id column: the one that is `given`, or else the one of ingest if the data may have it."""
        usual = self._header.recipe.id
        if given is not None or usual is None or format == "text":
            return data, given
        data = self._plain.of(data)
        if hasattr(data, "columns"):
            names = data.schema.names if hasattr(data, "to_batches") else data.columns
        elif is_files(data) or self._header.recipe.sequences or not isinstance(data, list | tuple | Iterator):
            return data, None if self._plain.are_sentences(data) else usual
        elif isinstance(data, list | tuple):
            names = data[0] if data else ()
        else:
            data, ahead = itertools.tee(data)
            names = next(ahead, ())
        names = names[0] if isinstance(names, tuple) and names and isinstance(names[0], Mapping) else names
        return data, usual if any(str(name).casefold() == usual.casefold() for name in names) else None

    def arrays(self, data: Any, lengths: Any, fixed_tags: Any, request: PredictOptions) -> Any:
        none = np.empty((0, len(self._header.outcomes)))

        def arrays(found: Predictions) -> Iterable[Any]:
            values, bounds = found.scores if request.scores else found.marginals, found.tile.sequence_indptr
            return [values] if bounds is None else split_at(values, bounds)

        parts = list(self.results(data, lengths, fixed_tags, request, arrays, none.copy))
        return parts if self._header.recipe.sequences or lengths is not None else np.concatenate([none, *parts])


def request_of(
    legal_tags: bool | None = None, no_legal_tags: bool = False, fixed_tags: Any = False, **options: Any
) -> PredictOptions:
    """Checking options takes as long as predicting a row, so the latest are remembered."""
    fixed = fixed_tags is not False and fixed_tags is not None
    try:
        return _remembered(legal_tags, no_legal_tags, fixed, **options)
    except TypeError:  # a value that can't be remembered, such as a list
        return _request(legal_tags, no_legal_tags, fixed, **options)


def _request(legal_tags: bool | None, no_legal_tags: bool, fixed_tags: bool, **options: Any) -> PredictOptions:
    any_path = bool(no_legal_tags) or (legal_tags is not None and not legal_tags)
    return PredictOptions(legal_tags=bool(legal_tags), no_legal_tags=any_path, fixed_tags=fixed_tags, **options)


_remembered = lru_cache(maxsize=64, typed=True)(_request)


def _given_tags(tags: Any, data: Any, recipe: Recipe) -> Any:
    """`fixed_tags` as labels to go beside the data; None if the data holds them."""
    if tags is True:
        if is_files(data) or recipe.template is not None:
            return None
        raise UsageError("fixed_tags=True takes the data's own tags, and it has none. Give a list for each sequence.")
    if is_matrix(data):  # whose labels are one list for all its rows
        return [tag for given in _given_tags(tags, None, recipe) for tag in given]
    return ([UNKNOWN_TAGS[0] if tag is None else tag for tag in items_of(given)] for given in tags)


def split_at(items: Any, bounds: np.ndarray | None) -> Any:
    return items if bounds is None else [items[start:stop] for start, stop in itertools.pairwise(bounds.tolist())]


def _is_table(recipe: Recipe) -> bool:
    """Whether each of its sequences is a table's row."""
    return recipe.format in TABLES and recipe.template is not None


def _measured(sequences: Iterable[Any], sizes: deque[int]) -> Iterator[list[Any]]:
    for items in map(items_of, sequences):
        sizes.append(len(items))
        yield items


def _with_empties(results: Iterator[_Result], sizes: deque[int], empty: Callable[[], _Result]) -> Iterator[_Result]:
    for result in results:
        while sizes and not sizes.popleft():
            yield empty()
        yield result
    yield from (empty() for size in sizes if not size)
