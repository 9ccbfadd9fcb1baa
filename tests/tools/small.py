"""Small random problems, as the judge's matrices and as files for ooc."""

from dataclasses import replace

import numpy as np

from tools.bench import datasets

TAXONOMY = "top a\ntop b\na c\na d\nother e\n"
LABELS = {"chain": "abc", "tree": "abcde", "hinge": "abcd", "softmax": "abc", "logistic": "ab"}


def small_problem(folder, kind, examples=40, **penalty):
    """Writes rows.svm (and taxonomy.txt) to the folder. In the tree, label a is an inner node."""
    random, labels = np.random.default_rng(0), LABELS[kind]

    def line():
        label = random.integers(len(labels))
        ids = {1 + label * (random.random() < 0.7), *random.integers(1, 9, 3)}
        return labels[label] + "".join(f" {id}:{random.integers(1, 5) / 4}" for id in sorted(ids))

    groups = [[line() for _ in range(random.integers(1, 5) if kind == "chain" else 1)] for _ in range(examples)]
    (folder / "rows.svm").write_text(("\n\n" if kind == "chain" else "\n").join(map("\n".join, groups)) + "\n")
    problem = datasets.assemble(kind, ([datasets.libsvm_row(row) for row in group] for group in groups))
    if kind == "tree":
        (folder / "taxonomy.txt").write_text(TAXONOMY)
        problem = datasets.under_taxonomy(problem, folder / "taxonomy.txt")
    return replace(problem, outputs=problem.outputs[kind == "logistic" :], **penalty)
