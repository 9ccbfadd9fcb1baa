"""Seeded, generated data with Zipf features and a planted sparse model.

    python -m tools.generate lshtc-paper -o rows.svm --taxonomy ../shared/data/lshtc1/cat_hier.txt
    python -m tools.generate lshtc-large -o rows.svm --write-taxonomy taxonomy.txt
    python -m tools.generate wikilshtc -o rows.txt
    python -m tools.generate store-5gb | ooc-ingest - -o STORE

Each node of the taxonomy (each label, if flat) owns a few features. A row draws its label, then each feature either
from a Zipf law or from those owned by a node on the label's path. So a feature raises the odds of its owners' subtrees
only, and the true model is sparse. Owned features also occur by chance: the labels are not separable.

A shape with several labels a row has long-tailed labels, most of a row's being near its first in the taxonomy. It is
written as extreme classification data is: a line of sizes, and then rows of tf-idf values with length 1.
"""

import argparse
import sys
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

import numpy as np
from numba import njit

MODEL_SEED = 2014  # The planted model is fixed, so that another --seed gives test rows for the same problem.
ZIPF_OFFSET = 8.0  # P(rank) is proportional to 1 / (rank + offset): no feature is in every row.
_REPEATS = 1.45  # More labels are drawn than a row keeps, since a frequent one is often drawn again.
BLOCK_BYTES = 1 << 22
ENTRY_BYTES = 12  # " 1234567:9", or a space and a word


@dataclass(frozen=True)
class Shape:
    rows: int
    features: int
    per_row: int  # mean features (or words) in a row
    leaves: int
    inner: int = 0  # inner nodes of the taxonomy
    owned: int = 100  # features planted on each node
    signal: float = 0.03  # chance that a draw is a planted feature
    text: bool = False  # a TSV of label and words, in place of libsvm counts
    labels_per_row: float = 1.0  # on average


SHAPES = {
    "lshtc-paper": Shape(4_463, 51_033, 145, leaves=1_139, inner=1_248, owned=6, signal=0.15),
    "lshtc-large": Shape(93_805, 347_256, 145, leaves=12_294, inner=4_706, owned=6, signal=0.15),
    "wikilshtc": Shape(1_778_351, 1_617_899, 42, 325_056, inner=30_000, owned=6, signal=0.3, labels_per_row=3.2),
    "store-5gb": Shape(4_200_000, 1_000_000, 160, leaves=20),
    "libsvm-500mb": Shape(440_000, 1_000_000, 160, leaves=20),
    "text-200mb": Shape(385_000, 200_000, 100, leaves=20, text=True),
}


@dataclass(frozen=True)
class Tree:
    ids: np.ndarray  # int64 [nodes]: what the files call each node
    parent: np.ndarray  # int64 [nodes], -1 for a top node

    @classmethod
    def read(cls, path: Path) -> "Tree":
        """From lines that are top-down paths of numeric ids."""
        paths = [[int(node) for node in line.split()] for line in path.read_text().splitlines()]
        index = {node: position for position, node in enumerate(sorted({node for line in paths for node in line}))}
        parent = np.full(len(index), -1)
        for line in paths:
            for above, below in pairwise(line):
                parent[index[below]] = index[above]
        return cls(np.array(list(index)), parent)

    @classmethod
    def grow(cls, leaves: int, inner: int) -> "Tree":
        """Four levels of inner nodes that widen geometrically, then the leaves. Every inner node has a child."""
        random = np.random.default_rng(MODEL_SEED)
        upper = [max(2, round(inner * share)) for share in (0.003, 0.04, 0.3)]
        widths = [*upper, inner - sum(upper), leaves] if inner else [leaves]
        parents, start = [np.full(widths[0], -1)], 0
        for above, width in pairwise(widths):
            further = (above * random.random(width - above) ** 2).astype(np.int64)  # uneven fan-out
            parents.append(start + np.sort(np.concatenate([np.arange(above), further])))
            start += above
        return cls(np.arange(1, leaves + inner + 1), np.concatenate(parents))

    def leaves(self) -> np.ndarray:
        return np.setdiff1d(np.arange(len(self.ids)), self.parent)

    def write(self, path: Path) -> None:
        pairs = zip(self.ids, self.parent, strict=True)
        path.write_text("".join(f"{self.ids[above]} {node}\n" for node, above in pairs if above >= 0))


@njit(cache=True, nogil=True)
def _put_number(out: np.ndarray, at: int, number: int) -> int:
    end, rest = at + 1, number // 10
    while rest:
        end, rest = end + 1, rest // 10
    for position in range(end - 1, at - 1, -1):
        out[position] = 48 + number % 10
        number //= 10
    return end


@njit(cache=True, nogil=True)
def _put_word(out: np.ndarray, at: int, rank: int) -> int:
    """The rank in base 90, each digit a consonant and a vowel: frequent words are short."""
    while True:
        out[at] = b"bcdfghjklmnprstvwz"[rank % 18]
        out[at + 1] = b"aeiou"[rank // 18 % 5]
        at, rank = at + 2, rank // 90
        if rank == 0:
            return at


@njit(cache=True, nogil=True)
def _draw(random: np.random.Generator, path: np.ndarray, owned: np.ndarray, signal: float, features: int) -> int:
    chance = random.random()
    if chance < signal:
        return owned[path[int(chance / signal * len(path))], int(random.random() ** 2 * owned.shape[1])]
    quantile = (chance - signal) / (1 - signal)
    rank = ZIPF_OFFSET * (np.exp(quantile * np.log1p(features / ZIPF_OFFSET)) - 1)
    return min(int(rank), features - 1)


@njit(cache=True, nogil=True)
def _sort_into(row: np.ndarray, ordered: np.ndarray, features: int) -> None:
    """A bucket pass on the logarithm, over which Zipf ranks are uniform, leaves insertion sort little to do."""
    buckets = np.empty(len(row), np.int64)
    starts = np.zeros(len(row) + 2, np.int64)
    scale = len(row) / np.log1p(features / ZIPF_OFFSET)
    for entry in range(len(row)):
        buckets[entry] = int(scale * np.log(np.float32(1 + row[entry] / ZIPF_OFFSET)))
        starts[buckets[entry] + 1] += 1
    for bucket in range(len(row)):
        starts[bucket + 1] += starts[bucket]
    for entry in range(len(row)):
        ordered[starts[buckets[entry]]] = row[entry]
        starts[buckets[entry]] += 1
    for entry in range(1, len(row)):
        feature, at = ordered[entry], entry
        while at and ordered[at - 1] > feature:
            ordered[at] = ordered[at - 1]
            at -= 1
        ordered[at] = feature


@njit(cache=True, nogil=True)
def _fill(
    random: np.random.Generator,
    first: int,
    labels: np.ndarray,
    lengths: np.ndarray,
    ids: np.ndarray,
    parent: np.ndarray,
    owned: np.ndarray,
    signal: float,
    rows: int,
    counts: np.ndarray,
    text: bool,
    out: np.ndarray,
) -> int:
    """Write rows `first`... into `out`; return the bytes used. `counts` [features] is zero on entry and exit."""
    features, at = len(counts), 0
    path = np.empty(len(parent), np.int64)
    for offset in range(len(labels)):
        depth, node = 0, labels[offset]
        while node >= 0:
            path[depth] = node
            depth, node = depth + 1, parent[node]
        at = _put_number(out, at, ids[labels[offset]])
        row = np.empty(lengths[offset], np.int64)
        used, due = 0, first + offset
        while used < len(row):
            # Row i starts with features i, i + rows, ...: every feature occurs, so the shape is exact.
            feature = due if due < features else _draw(random, path[:depth], owned, signal, features)
            due += rows
            if text or counts[feature] == 0:
                row[used] = feature
                used += 1
            if not text and counts[feature] < 9:
                counts[feature] += 1
        ordered = row
        if not text:
            ordered = np.empty_like(row)
            _sort_into(row, ordered, features)
        for entry, feature in enumerate(ordered):
            out[at] = ord("\t") if text and entry == 0 else ord(" ")
            if text:
                at = _put_word(out, at + 1, feature)
            else:
                at = _put_number(out, at + 1, feature + 1) + 2
                out[at - 2], out[at - 1] = ord(":"), 48 + counts[feature]
                counts[feature] = 0
        out[at] = ord("\n")
        at += 1
    return at


@njit(cache=True, nogil=True)
def _fill_label_sets(
    random: np.random.Generator,
    first: int,
    label_sets: np.ndarray,
    lengths: np.ndarray,
    parent: np.ndarray,
    owned: np.ndarray,
    signal: float,
    rows: int,
    counts: np.ndarray,
    inner: int,
    out: np.ndarray,
) -> int:
    """As `_fill`, for `label_sets` [rows, most labels] of leaves, with -1 where there is none."""
    features, at = len(counts), 0
    for offset in range(len(label_sets)):
        labels = np.unique(label_sets[offset][label_sets[offset] >= 0])
        for label in labels:
            at = _put_number(out, at, label - inner) + 1
            out[at - 1] = ord(",")
        at -= 1
        nodes = []  # of the labels' paths; a label counts twice
        for node in labels:
            nodes.append(node)
            while node >= 0:
                nodes.append(node)
                node = parent[node]
        path, row, used, due = np.array(nodes), np.empty(lengths[offset], np.int64), 0, first + offset
        while used < len(row):
            feature = due if due < features else _draw(random, path, owned, signal, features)
            due += rows
            if counts[feature] == 0:
                row[used] = feature
                used += 1
            counts[feature] = min(counts[feature] + 1, 9)
        row.sort()
        values = (1 + np.log(counts[row].astype(np.float64))) * np.log(row + ZIPF_OFFSET)
        counts[row] = 0
        for feature, value in zip(row, values / np.sqrt(np.sum(values**2))):  # noqa: B905 - numba has no `strict`
            out[at] = ord(" ")
            colon = _put_number(out, at + 1, feature)
            at = _put_number(out, colon + 1, 10_000 + min(round(1000 * value), 999))
            out[colon], out[colon + 1], out[colon + 2] = ord(":"), ord("0"), ord(".")
        out[at] = ord("\n")
        at += 1
    return at


def _label_set_blocks(
    shape: Shape, tree: Tree, owned: np.ndarray, leaves: np.ndarray, seed: int, rows: int
) -> Iterator[bytes]:
    """`leaves` are in order of frequency. Each is the first label of a row, if there are rows enough."""
    random, most = np.random.default_rng(seed), round(4 * shape.labels_per_row)
    prior = np.zeros(shape.leaves)
    prior[leaves - shape.inner] = (2.0 + np.arange(len(leaves))) ** -1.1
    mass = np.concatenate([[0], np.cumsum(prior)])

    def draw(low: np.ndarray, high: np.ndarray) -> np.ndarray:
        low, high = np.maximum(low, 0), np.minimum(high, shape.leaves)
        return np.clip(mass.searchsorted(random.uniform(mass[low], mass[high]), "right") - 1, low, high - 1)

    further = np.zeros(max(0, shape.rows - len(leaves)), np.int64)
    firsts = random.permutation(np.concatenate([leaves - shape.inner, draw(further, further + shape.leaves)]))
    counts, step = np.zeros(shape.features, np.uint8), BLOCK_BYTES // (ENTRY_BYTES * shape.per_row)
    yield f"{rows} {shape.features} {shape.leaves}\n".encode()
    for first in range(0, rows, step):
        part = firsts[first : min(first + step, rows), None]
        reach = random.choice(
            [20, 500, shape.leaves], (len(part), most), p=[0.6, 0.25, 0.15]
        )  # leaves are in tree order
        others = draw(part - reach, part + reach) + shape.inner
        others[random.random(others.shape) * most > (shape.labels_per_row - 1) * _REPEATS] = -1
        lengths = random.integers(shape.per_row // 2, shape.per_row * 3 // 2 + 1, len(part))
        out = np.empty(2 * ENTRY_BYTES * (lengths.sum() + most * len(part)), np.uint8)
        sets, planted = np.hstack([part + shape.inner, others]), (tree.parent, owned, shape.signal, shape.rows)
        yield out[: _fill_label_sets(random, first, sets, lengths, *planted, counts, shape.inner, out)].tobytes()


def shrunk(shape: Shape, factor: int) -> Shape:
    """The same kind of problem with `factor` times fewer rows, features and nodes."""
    leaves, inner = (max(60, shape.leaves // factor), max(40, shape.inner // factor)) if shape.inner else (20, 0)
    features = max(20 * shape.per_row, shape.features // factor)
    return replace(shape, rows=max(200, shape.rows // factor), features=features, leaves=leaves, inner=inner)


def blocks(
    shape: Shape, tree: Tree, seed: int = 0, sample: int | None = None, by_label: bool = False
) -> Iterator[bytes]:
    """The file's bytes, whole lines at a time. A `sample` of rows has its labels as often as the whole would."""
    model, random = np.random.default_rng(MODEL_SEED), np.random.default_rng(seed)
    # Planted features are of middling frequency, as topical words are.
    low, high = np.log(shape.features / 500), np.log(shape.features / 2)
    owned = np.exp(model.uniform(low, high, (len(tree.ids), shape.owned))).astype(np.int64)
    leaves = model.permutation(tree.leaves())
    if shape.labels_per_row > 1:
        yield from _label_set_blocks(shape, tree, owned, leaves, seed, min(sample or shape.rows, shape.rows))
        return
    prior = 1 / np.sqrt(1.0 + np.arange(len(leaves)))
    further = random.choice(leaves, max(0, shape.rows - len(leaves)), p=prior / prior.sum())
    labels = random.permutation(np.concatenate([leaves, further]))[: shape.rows]
    counts = np.zeros(shape.features, np.uint8)
    step = BLOCK_BYTES // (ENTRY_BYTES * shape.per_row)
    if shape.text:
        yield b"label\ttext\n"
    labels = np.sort(labels[:sample]) if by_label else labels[:sample]
    for first in range(0, len(labels), step):
        part = labels[first : first + step]
        lengths = random.integers(shape.per_row // 2, shape.per_row * 3 // 2 + 1, len(part))
        out = np.empty(ENTRY_BYTES * (lengths.sum() + 2 * len(part)), np.uint8)
        planted = (tree.ids, tree.parent, owned, shape.signal)
        yield out[: _fill(random, first, part, lengths, *planted, shape.rows, counts, shape.text, out)].tobytes()


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("shape", choices=SHAPES)
    parser.add_argument("-o", "--output", type=Path, help="default: standard output")
    parser.add_argument("--taxonomy", type=Path, help="draw labels from this taxonomy's leaves (numeric ids)")
    parser.add_argument("--write-taxonomy", type=Path, metavar="FILE", help="write the taxonomy used")
    parser.add_argument("--shrink", type=int, metavar="N", help="N times fewer rows, features and nodes")
    parser.add_argument("--seed", type=int, default=0, help="of the rows; the planted model stays the same")
    parser.add_argument("--rows", type=int, metavar="N", help="only the first N rows, such as for a test file")
    parser.add_argument("--sorted", action="store_true", help="rows in order of label")
    options = parser.parse_args(argv)
    shape = shrunk(SHAPES[options.shape], options.shrink) if options.shrink else SHAPES[options.shape]
    if shape.labels_per_row > 1 and (options.taxonomy or options.sorted):
        parser.error("--taxonomy and --sorted are for shapes with one label a row")
    tree = Tree.read(options.taxonomy) if options.taxonomy else Tree.grow(shape.leaves, shape.inner)
    if options.write_taxonomy:
        tree.write(options.write_taxonomy)
    with options.output.open("wb") if options.output else nullcontext(sys.stdout.buffer) as output:
        output.writelines(blocks(shape, tree, options.seed, options.rows, options.sorted))
    return 0


if __name__ == "__main__":
    sys.exit(main())
