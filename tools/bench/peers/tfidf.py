"""What a user would run in place of ooc on a labelled file, on one thread and with all the memory that it wants.

    python -m tools.bench.peers.tfidf LEARNER FEATURES TRAIN TEST LABEL_COLUMN

LEARNER is svc (scikit-learn's LinearSVC) or omikuji (three trees). FEATURES is words (with their pairs), letters (with
their pairs, for a script without spaces) or both (words, pairs, and 2 to 5 characters inside words). It prints JSON.
Its `seconds` run from opening the training file to having the model.
"""

import json
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.datasets import dump_svmlight_file
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import MultiLabelBinarizer, Normalizer
from sklearn.svm import LinearSVC

from tools.bench.peers.label_trees import precisions, read

_PRUNE = 0.01
_ROWS_AT_ONCE = 512

Best = Callable[[Any], list[int]]  # each row's best label


def vectoriser(features: str, is_text: bool) -> Any:
    if not is_text:
        return Normalizer()
    if features == "letters":
        return TfidfVectorizer(analyzer="char", ngram_range=(1, 2), sublinear_tf=True)
    words = TfidfVectorizer(token_pattern=r"\w+", ngram_range=(1, 2), sublinear_tf=True)
    if features == "words":
        return words
    characters = TfidfVectorizer(analyzer="char_wb", ngram_range=(2, 5), min_df=2, sublinear_tf=True)
    return make_pipeline(make_union(words, characters), Normalizer())


def svc(rows: Any, truth: Any) -> tuple[Best, float]:
    """One label against the rest. Small weights are dropped, or hundreds of labels would take gigabytes."""
    columns, intercepts, by_label = [], [], truth.tocsc()
    for label in range(truth.shape[1]):
        fitted = LinearSVC(dual=True, tol=0.1).fit(rows, by_label[:, [label]].toarray().ravel())
        columns.append(sp.csr_matrix(np.where(np.abs(fitted.coef_) > _PRUNE, fitted.coef_, 0)))
        intercepts.append(fitted.intercept_[0])
    weights = sp.vstack(columns).T.tocsr()

    def best(new: Any) -> list[int]:
        blocks = (new[first : first + _ROWS_AT_ONCE] for first in range(0, new.shape[0], _ROWS_AT_ONCE))
        return [label for block in blocks for label in ((block @ weights).toarray() + intercepts).argmax(axis=1)]

    return best, 0.0


def forest(rows: Any, truth: Any) -> tuple[Best, float]:
    """Omikuji's Python binding takes only a file. The seconds spent writing that are returned, and not charged."""
    import omikuji

    began, labelled = time.perf_counter(), np.flatnonzero(truth.getnnz(axis=1))
    with tempfile.NamedTemporaryFile() as file:
        file.write(f"{len(labelled)} {rows.shape[1]} {truth.shape[1]}\n".encode())
        dump_svmlight_file(rows[labelled], truth[labelled], file, multilabel=True)
        file.flush()
        unpaid = time.perf_counter() - began
        settings = omikuji.Model.default_hyper_param()
        settings.n_trees = 3
        model = omikuji.Model.train_on_data(file.name, settings, n_threads=1)

    def best(new: Any) -> list[int]:
        entries = (list(zip(row.indices.tolist(), row.data.tolist(), strict=True)) for row in new)
        return [model.predict(row, top_k=1)[0][0] for row in entries]

    return best, unpaid


def main(learner: str, features: str, train: str, test: str, column: str) -> None:
    began = time.perf_counter()
    labels, data = read(train, column)
    transformer, coder = vectoriser(features, not sp.issparse(data)), MultiLabelBinarizer(sparse_output=True)
    rows = transformer.fit_transform(data).tocsr()
    best, unpaid = {"svc": svc, "omikuji": forest}[learner](rows, coder.fit_transform(labels).tocsr())
    seconds = time.perf_counter() - began - unpaid
    truth, new = read(test, column)
    ranked = [[coder.classes_[label]] for label in best(transformer.transform(new).tocsr())]
    print(json.dumps({"score": precisions(ranked, truth)["p1"], "seconds": seconds}))


if __name__ == "__main__":
    main(*sys.argv[1:])
