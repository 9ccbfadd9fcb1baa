"""The reference tasks' files as matrices, read without any of ooc's code so that the judge is independent."""

import re
from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from tools.bench.problem import OWN_LEAF, Problem
from tools.bench.text import expand, paragraphs, read_lines, read_template

Row = tuple[str, list[str], list[float] | None]  # label, feature names, values (None: all ones)


def assemble(kind: str, examples: Iterable[list[Row]]) -> Problem:
    column_of: dict[str, int] = {}
    columns, values, indptr, starts, labels = array("i"), array("d"), [0], [0], []
    for example in examples:
        for label, names, numbers in example:
            labels.append(label)
            columns.extend([column_of.setdefault(name, len(column_of)) for name in names])
            values.extend(numbers or [1.0] * len(names))
            indptr.append(len(columns))
        starts.append(len(labels))
    rows = sp.csr_array((np.array(values), np.array(columns), np.array(indptr, np.int32)))
    rows.sum_duplicates()
    outputs, targets = np.unique(labels, return_inverse=True)
    return Problem(kind, rows, targets, list(column_of), outputs.tolist(), np.array(starts))


def libsvm_row(line: str) -> Row:
    label, *fields = line.replace(":", " ").split()
    return label.removeprefix("+"), fields[0::2], [float(value) for value in fields[1::2]]


def libsvm_rows(paths: list[Path]) -> Iterator[list[Row]]:
    return ([libsvm_row(line)] for path in paths for line in read_lines(path) if line.strip())


def under_taxonomy(flat: Problem, taxonomy: Path) -> Problem:
    """Outputs become the taxonomy's nodes, in preorder, with a leaf under each inner node that is a label."""
    parent_of: dict[str, str | None] = {}
    for path in filter(None, map(str.split, read_lines(taxonomy))):
        parent_of.setdefault(path[0], None)
        parent_of.update((below, above) for above, below in pairwise(path))
    inner = set(parent_of.values())
    leaf_of = [label + OWN_LEAF if label in inner else label for label in flat.outputs]
    parent_of.update((label + OWN_LEAF, label) for label in flat.outputs if label in inner)
    children = defaultdict(list)
    for node, above in parent_of.items():
        children[above].append(node)
    index: dict[str, int] = {}
    pending = children[None]
    while pending:
        node = pending.pop()
        index[node] = len(index)
        pending.extend(children[node])
    parent = np.array([index.get(parent_of[node] or "", -1) for node in index])
    targets = np.array([index[leaf] for leaf in leaf_of])[flat.targets]
    return replace(flat, kind="tree", outputs=list(index), targets=targets, parent=parent)


def a9a(files: list[Path], data: Path) -> Problem:
    problem = assemble("logistic", libsvm_rows(files))
    return replace(problem, outputs=problem.outputs[1:])


def news20(files: list[Path], data: Path) -> Problem:
    problem = assemble("softmax", libsvm_rows(files))
    rows = problem.rows
    rows.data = np.log1p(rows.data)
    rows.data /= np.repeat(np.sqrt((rows * rows).sum(axis=1)), np.diff(rows.indptr))
    return problem


def lshtc(files: list[Path], data: Path) -> Problem:
    problem = assemble("softmax", libsvm_rows(files))
    kept = [column for column, name in enumerate(problem.features) if name != "0"]
    rows = problem.rows[:, kept]
    scale = 1 / abs(rows).max(axis=0).toarray().ravel()
    rows.data *= scale[rows.indices]
    problem = replace(problem, rows=rows, features=[problem.features[column] for column in kept], scale=scale)
    return under_taxonomy(problem, data / "lshtc1/cat_hier.txt")


def ocr(files: list[Path], data: Path) -> Problem:
    problem = assemble("chain", ([libsvm_row(line) for line in word] for word in paragraphs(files[0])))
    order = np.argsort([int(name) for name in problem.features])
    ids, pixels = [problem.features[column] for column in order], problem.rows[:, order].toarray().astype(bool)
    pairs = [sp.csr_array(pixels[:, [first]] & pixels[:, first + 1 :]) for first in range(len(ids) - 1)]
    bias = sp.csr_array(np.ones((len(pixels), 1), bool))
    rows = sp.hstack([sp.csr_array(pixels), *pairs, bias], format="csr").astype(np.float64)
    names = [f"{name}*{other}" for first, name in enumerate(ids) for other in ids[first + 1 :]]
    return replace(problem, rows=rows, features=[*ids, *names, "(bias)"])


def conll(files: list[Path], data: Path) -> Problem:
    template = read_template(data / "conll2000/template")
    sentences = (zip(*expand(template, lines), strict=True) for lines in paragraphs(files[0]))
    return assemble("chain", ([(label, names, None) for names, label in sentence] for sentence in sentences))


def wordnet(files: list[Path], data: Path) -> Problem:
    def example(line: str) -> list[Row]:
        label, text = line.split("\t")
        words = re.findall(r"\w+", text.lower())
        grams = {f"text={word}" for word in words} | {f"text={left} {right}" for left, right in pairwise(words)}
        return [(label, sorted(grams), None)]

    return under_taxonomy(assemble("softmax", map(example, read_lines(files[0])[1:])), data / "wordnet/taxonomy.txt")
