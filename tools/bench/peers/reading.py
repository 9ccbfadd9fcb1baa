"""The peers of ingest and prediction: python -m tools.bench.peers.reading JOB ARGUMENT... prints the rows done."""

import json
import sys
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path

from tools.bench.text import expand, paragraphs, read_template

TEXT_BATCH = 10_000
TAGGER_ITERATIONS = 30


def svmlight(path: str) -> int:
    from sklearn.datasets import load_svmlight_file

    return len(load_svmlight_file(path)[1])


def hashing(path: str) -> int:
    from sklearn.feature_extraction.text import HashingVectorizer

    vectorizer = HashingVectorizer(token_pattern=r"\w+", ngram_range=(1, 2), alternate_sign=False, norm=None)
    rows = 0
    with open(path, encoding="utf-8") as lines:
        next(lines)
        while texts := [line.partition("\t")[2] for line in islice(lines, TEXT_BATCH)]:
            rows += vectorizer.transform(texts).shape[0]
    return rows


def sentences(path: str, template: str) -> Iterator[tuple[list[list[str]], list[str]]]:
    rules = read_template(Path(template))
    return (expand(rules, lines) for lines in paragraphs(Path(path)))


def append(path: str, template: str, model: str | None = None) -> int:
    """Hand the features to CRFsuite; with `model`, also train one for `tag`."""
    import pycrfsuite

    trainer, rows = pycrfsuite.Trainer(params={"c1": 1, "c2": 0, "max_iterations": TAGGER_ITERATIONS}, verbose=False), 0
    for items, labels in sentences(path, template):
        trainer.append(items, labels)
        rows += len(labels)
    if model:
        trainer.train(model)
    return rows


def tag(path: str, template: str, model: str, output: str) -> int:
    import pycrfsuite

    tagger, rows = pycrfsuite.Tagger(), 0
    with tagger.open(model), open(output, "w", encoding="utf-8") as tags:
        for items, _ in sentences(path, template):
            tags.write("\n".join(tagger.tag(items)) + "\n\n")
            rows += len(items)
    return rows


JOBS: dict[str, Callable[..., int]] = {"svmlight": svmlight, "hashing": hashing, "append": append, "tag": tag}

if __name__ == "__main__":
    print(json.dumps({"rows": JOBS[sys.argv[1]](*sys.argv[2:])}))
