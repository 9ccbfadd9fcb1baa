"""What is in a model: a summary, and its weights with their names."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from ooc.model.saved import SavedModel, shown_name
from ooc_ingest.base.keys import EDGE, TRANSITION

_PIECE_WEIGHTS = 1 << 14


def count_features(model: SavedModel) -> int:
    """Those that have a weight."""
    features = sum(entry.features for entry in model.file.entries) + model.header.extra.get("features", 0)
    for entry in model.file.entries:
        if entry.last_key >= TRANSITION:
            features -= int((model.file.index(entry)[0] >= np.uint64(TRANSITION)).sum())
    return features


def describe_model(model: SavedModel) -> dict[str, Any]:
    header = model.header
    summary: dict[str, Any] = {
        "type": "model",
        "format_version": model.file.version,
        "model": header.kind,
        "labels": len(header.labels),
        "features": count_features(model),
        "nonzeros": model.nonzeros,
        "model_bytes": model.file.size,
        "multilabel": header.multilabel,
    }
    calibration = header.calibration
    if header.multilabel:
        summary["threshold"] = header.threshold if calibration.threshold is None else calibration.threshold
    if calibration.shift:
        summary["threshold_shift"] = calibration.shift
    if calibration.rows:
        summary["calibration_rows"] = calibration.rows
    if header.tree is not None:
        summary |= {"nodes": len(header.tree), "leaves": len(header.tree.leaves)}
    return summary | {"label_names": header.labels, "recipe": header.recipe.to_json(), "training": header.training}


def weight_lines(model: SavedModel) -> Iterator[str]:
    """A JSON line for each weight, some thousands at a time. `repr` gives a float's every digit."""
    header = model.header
    labels = [json.dumps(label) for label in header.labels]
    outputs = [f'"label": {json.dumps(name)}' for name in header.output_names]
    if header.tree is not None:
        for node in np.flatnonzero(header.tree.own):
            outputs[node] += ', "own": true'
    lines: list[str] = []
    for block, names in model.named_blocks():
        for index, key in enumerate(block.keys.tolist()):
            span = slice(block.indptr[index], block.indptr[index + 1])
            weights = zip(block.outputs[span].tolist(), block.values[span].tolist(), strict=True)
            owner = (
                f'"previous": {labels[key - TRANSITION]}'
                if key >= TRANSITION
                else f'"feature": {json.dumps(shown_name(names[index], key))}'
            )
            if EDGE <= key < TRANSITION:
                pairs = ((divmod(output, len(labels)), value) for output, value in weights)
                lines += [
                    f'{{{owner}, "previous": {labels[i]}, {outputs[j]}, "weight": {w!r}}}\n' for (i, j), w in pairs
                ]
            else:
                lines += [f'{{{owner}, {outputs[output]}, "weight": {value!r}}}\n' for output, value in weights]
            if len(lines) >= _PIECE_WEIGHTS:
                yield "".join(lines)
                lines = []
    yield "".join(lines)
