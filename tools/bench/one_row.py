"""Time one text a call through ooc's Model and through scikit-learn's pipeline, by turns in one process.

Usage: python -m tools.bench.one_row MODEL TRAIN.tsv TEST.tsv
"""

import json
import sys
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any

import pandas as pd
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.pipeline import make_pipeline
from sklearn.svm import LinearSVC

import ooc
from tools.bench.text import read_lines

CALLS, TURN = 1000, 100


def labelled_texts(path: str) -> tuple[list[str], list[str]]:
    header, *rows = (line.split("\t") for line in read_lines(Path(path)) if line)
    return [row[header.index("text")] for row in rows], [row[header.index("label")] for row in rows]


def main(model_path: str, train: str, test: str) -> None:
    model = ooc.load(model_path)
    pipeline = make_pipeline(TfidfVectorizer(ngram_range=(1, 2), sublinear_tf=True), LinearSVC())
    pipeline.fit(*labelled_texts(train))
    rows = list(zip(*labelled_texts(test), strict=True))
    rows = rows[:: max(len(rows) // CALLS, 1)]
    frames = {text: pd.DataFrame({"text": [text]}) for text, _ in rows}
    sides: dict[str, Callable[[str], Any]] = {
        "dict": lambda text: model.predict([{"text": text}])[0],
        "frame": lambda text: model.predict(frames[text])[0],
        "peer": lambda text: pipeline.predict([text])[0],
    }
    calls: dict[str, list[tuple[float, bool]]] = {name: [] for name in sides}
    for first in range(0, len(rows), TURN):
        for name, predict in sides.items():
            predict(rows[0][0])  # the first call loads the kernels
            for text, label in rows[first : first + TURN]:
                start = time.process_time()
                right = predict(text) == label
                calls[name].append((time.process_time() - start, bool(right)))
    summary = {
        name: {"seconds": median(took for took, _ in made), "accuracy": sum(right for _, right in made) / len(made)}
        for name, made in calls.items()
    }
    print(json.dumps(summary))


if __name__ == "__main__":
    main(*sys.argv[1:])
