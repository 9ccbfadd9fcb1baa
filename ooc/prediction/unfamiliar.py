"""Signs that input is not what a model was trained on. Unknown features count for nothing, so it would still answer."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np

from ooc.prediction.predictor import Predictor
from ooc_ingest.base.batch import Batch
from ooc_ingest.base.escaping import quoted
from ooc_ingest.base.progress import Progress
from ooc_ingest.base.reading import Reading
from ooc_ingest.formats.tables.columns import SAMPLE_ROWS, category_key

_FEW_FEATURES = 50
_FEW_CELLS = 10
_RARELY = 0.02
_EXAMPLES = 1000


class InputWatch:
    def __init__(self, predictor: Predictor) -> None:
        self._decoder, self._recipe = predictor.decoder, predictor.header.recipe
        self._has_many_weights = predictor.model.nonzeros >= _FEW_FEATURES
        crosses = () if predictor.header.derived is None else predictor.header.derived.crosses
        self._crossed = {source.name for pair in crosses for source in pair}  # their weights may all be on the crosses
        self._known: dict[str, list[str]] = {}  # some of the values of each column that have a weight

    def batches(self, batches: Iterable[Batch], reading: Reading, log: Progress) -> Iterator[Batch]:
        """The same batches. The readers' warnings are logged as they arise, since a pipe may never end."""
        constants = self._recipe.bias + 2 * self._recipe.boundaries
        familiar, many, rows, logged = not self._has_many_weights, False, 0, 0
        for batch in batches:
            familiar = familiar or int(self._decoder.knows(batch.keys).sum()) > constants
            many, before, rows = many or len(batch.keys) >= _FEW_FEATURES, rows, rows + batch.rows
            if before < SAMPLE_ROWS <= rows:
                self._check_categories(reading)
            logged = _log_from(logged, reading, log)
            yield batch
            del batch
        if rows < SAMPLE_ROWS:
            self._check_categories(reading)
        if many and not familiar:
            reading.warn("the model has a weight for none of the input's features. Check that it is the right model.")
        _log_from(logged, reading, log)

    def _check_categories(self, reading: Reading) -> None:
        """Warn of columns whose values the model has almost never seen, such as dates in another spelling."""
        counted = {name: cells.copy() for name, cells in reading.categories.copy().items()}  # a thread may add to them
        columns = {name: cells for name, cells in counted.items() if cells.total() > 1 and name not in self._crossed}
        if self._recipe.hash_bits or not columns:
            return
        # Most columns are cleared by their commonest value alone.
        commonest = {name: cells.most_common(1)[0] for name, cells in columns.items()}
        keys = [category_key(self._recipe, name, cell) for name, (cell, _) in commonest.items()]
        for name, is_known in zip(commonest, self._decoder.knows(np.array(keys, np.uint64)).tolist(), strict=True):
            if is_known and commonest[name][1] > _RARELY * columns[name].total():
                del columns[name]
        keys = [category_key(self._recipe, name, cell) for name, cells in columns.items() for cell in cells]
        known, strange = iter(self._decoder.knows(np.array(keys, np.uint64)).tolist()), {}
        for name, cells in columns.items():
            unknown = Counter({cell: count for cell, count in cells.items() if not next(known)})
            if unknown.total() >= (1 - _RARELY) * cells.total():
                strange[name] = unknown
        self._find_values([name for name in strange if name not in self._known])
        for name, cells in strange.items():
            if _is_suspect(cells, self._known[name]):
                reading.warn(
                    f"the column {quoted(name)} has values that the model has almost never seen, such as "
                    f"{quoted(cells.most_common(1)[0][0])}; it knows values such as {quoted(self._known[name][0])}. "
                    "Check that they are written as in the training data."
                )

    def _find_values(self, columns: list[str]) -> None:
        found: dict[str, list[str]] = {name: [] for name in columns}
        for names in self._decoder.names() if columns else ():
            for column, values in found.items():
                prefix = f"{column}=".encode()
                matches = np.flatnonzero(np.diff(names.offsets) > len(prefix))
                for place, byte in enumerate(prefix):
                    matches = matches[names.data[names.offsets[matches] + place] == byte]
                values += [names[index][len(column) + 1 :] for index in matches[: _EXAMPLES - len(values)].tolist()]
        self._known.update(found)


def _log_from(first: int, reading: Reading, log: Progress) -> int:
    new = reading.warnings[first:]
    for warning in new:
        log.warn(warning)
    return first + len(new)


def _is_suspect(cells: Counter[str], known: list[str]) -> bool:
    """A few new values are usual, and a sparse model may keep only one rare value. Neither changes how they look."""
    if cells.total() >= _FEW_CELLS and len(known) > 1:
        return True
    return bool(known) and set(map(_shape, known)).isdisjoint(map(_shape, cells))


def _shape(value: str) -> str:
    """2024-03-04 is 0-0-0, and New York is a."""
    return re.sub(r"[^\W\d]+(?: [^\W\d]+)*", "a", re.sub(r"\d+", "0", value))
