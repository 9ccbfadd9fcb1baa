"""CRFsuite from a file of words and tags, with the usual shapes, affixes and window. It is scored by chunk F1.

Usage: python -m tools.bench.peers.crfsuite_words TRAIN TEST MODEL
"""

import json
import sys
import time
from itertools import groupby
from pathlib import Path

import pycrfsuite

from tools.bench.peers.crfsuite_usual import SETTINGS
from tools.bench.text import paragraphs

WINDOW = (-2, -1, 0, 1, 2)


def sentences(path: str) -> list[tuple[list[str], list[str]]]:
    """The words and the tags of each."""
    tokens = ([line.split() for line in lines] for lines in paragraphs(Path(path)))
    return [([cells[0] for cells in sentence], [cells[-1] for cells in sentence]) for sentence in tokens]


def shape(word: str) -> str:
    kinds = ("X" if one.isupper() else "x" if one.isalpha() else "d" if one.isdigit() else one for one in word)
    return "".join(kind for kind, _ in groupby(kinds))


def features(words: list[str], at: int) -> list[str]:
    lower = words[at].lower()
    found = ["bias", f"word={words[at]}"]
    found += [f"prefix{length}={lower[:length]}" for length in (1, 2, 3)]
    found += [f"suffix{length}={lower[-length:]}" for length in (1, 2, 3, 4)]
    for offset in WINDOW:
        if not 0 <= at + offset < len(words):
            found.append(f"outside{offset}")
            continue
        word = words[at + offset]
        found += [f"lower{offset}={word.lower()}", f"shape{offset}={shape(word)}"]
        if abs(offset) < 2:
            tests = {"title": word.istitle(), "upper": word.isupper(), "digits": word.isdigit()}
            found += [f"{name}{offset}" for name, holds in tests.items() if holds]
    return found


def items(words: list[str]) -> list[list[str]]:
    return [features(words, at) for at in range(len(words))]


def chunks(tags: list[str]) -> set[tuple[int, int, str]]:
    """As conlleval finds them in IOB tags."""
    found: list[tuple[int, int, str]] = []
    for at, tag in enumerate(tags):
        if tag.startswith("I-") and found and found[-1][1:] == (at, tag[2:]):
            found[-1] = found[-1][0], at + 1, tag[2:]
        elif tag != "O":
            found.append((at, at + 1, tag[2:]))
    return set(found)


def main(train: str, test: str, model: str) -> None:
    start = time.process_time()
    trainer = pycrfsuite.Trainer(params=SETTINGS, verbose=False)
    for words, tags in sentences(train):
        trainer.append(items(words), tags)
    trainer.train(model)
    taken = time.process_time() - start
    tagger = pycrfsuite.Tagger()
    with tagger.open(model):
        pairs = [(chunks(tagger.tag(items(words))), chunks(tags)) for words, tags in sentences(test)]
    shared = sum(len(given & truth) for given, truth in pairs)
    both = sum(len(given) + len(truth) for given, truth in pairs)
    print(json.dumps({"score": 2 * shared / both, "seconds": taken}))


if __name__ == "__main__":
    main(*sys.argv[1:])
