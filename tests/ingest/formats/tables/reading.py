"""Reads input as the commands do, into plain Python values."""

from typing import NamedTuple

from ooc_ingest.base.keys import EDGE
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.formats import Reading, expand_inputs, read_batches, resolve_recipe

PREDICTING = {"labels_required": False, "echo": True}


class Read(NamedTuple):
    features: list  # a dict for each row; a weight on a label pair is ("pair", name)
    labels: list
    weights: list
    lengths: list
    lines: list
    echo: list
    skipped: list
    recipe: Recipe
    ids: list
    warnings: list

    @property
    def content(self):
        return self.features, self.labels, self.weights, self.lengths


def save(folder, content, name="data"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def day(column, year, month, number, weekday):
    """The features of a date."""
    return dict.fromkeys(
        (f"{column}={part}" for part in (f"year {year}", f"month {month:02}", f"day {number:02}", weekday)), 1
    )


def read(source, recipe=None, reading=None, **flags):
    """With a `recipe` from an earlier read, as prediction does; otherwise as a first ingest with these flags."""
    sources, reading = expand_inputs([source]), Reading(**reading or {})
    result = Read(
        [],
        [],
        [],
        [],
        [],
        [],
        reading.skipped,
        recipe or resolve_recipe(Recipe(**flags), sources),
        [],
        reading.warnings,
    )
    stored = Recipe.from_json(result.recipe.to_json())
    for batch in (batch for source in sources for batch in read_batches(source, stored, reading)):
        keys = batch.keys.tolist()
        assert len(set(keys)) == len(keys)
        names = [(batch.names and batch.names[column]) or str(key) for column, key in enumerate(keys)]
        names = [("pair", name) if key >= EDGE else name for name, key in zip(names, keys, strict=True)]
        values = [1] * len(batch.columns) if batch.values is None else batch.values.tolist()
        columns = batch.columns.tolist()
        for row in range(batch.rows):
            cells = range(batch.indptr[row], batch.indptr[row + 1])
            result.features.append({names[columns[at]]: float(f"{values[at]:.6g}") for at in cells})
            labels = batch.labels[batch.label_indptr[row] : batch.label_indptr[row + 1]]
            result.labels.append(sorted(batch.label_names[label] for label in labels))
            result.weights.append(1 if batch.weights is None else float(batch.weights[row]))
            result.lines.append(int(batch.lines[row]))
            if batch.ids is not None:
                result.ids.append(batch.ids[row])
            if batch.text is not None:
                result.echo.append(batch.text[row])
        if batch.sequence_indptr is not None:
            result.lengths.extend((batch.sequence_indptr[1:] - batch.sequence_indptr[:-1]).tolist())
    return result
