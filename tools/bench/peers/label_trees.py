"""Omikuji and napkinXC as their users run them, on one thread with all the memory that they want.

    python -m tools.bench.peers.label_trees train PEER FOLDER TRAIN [LABEL_COLUMN]
    python -m tools.bench.peers.label_trees predict PEER FOLDER TEST [LABEL_COLUMN]

PEER is omikuji-1, omikuji-3 or napkinxc. A file is a gzipped TSV with a `text` column, which becomes tf-idf of words
and word pairs, or gzipped `rows features labels` data, whose rows are given length 1. Omikuji reads a file of the
second kind that isn't gzipped for itself, as it is. Each step prints JSON. Its `seconds` leave out imports.
"""

import gzip
import json
import pickle
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp


def read(path: str, column: str) -> tuple[list[list[str]], Any]:
    """Each row's labels, and the texts or a matrix."""
    with (gzip.open if path.endswith(".gz") else open)(path, "rt", encoding="utf-8", newline="\n") as file:
        header, lines = file.readline().rstrip("\n"), file.read().rstrip("\n").split("\n")
    if "\t" in header:
        label_at, text_at = header.split("\t").index(column), header.split("\t").index("text")
        cells = [line.split("\t") for line in lines]
        return [row[label_at].split(",") for row in cells], [row[text_at] for row in cells]
    labels, _, entries = zip(*(line.partition(" ") for line in lines), strict=True)
    numbers = np.fromstring(" ".join(entries).replace(":", " "), sep=" ")
    indptr = np.cumsum([0] + [row.count(":") for row in entries])
    shape = len(lines), int(header.split()[1])
    matrix = sp.csr_matrix((numbers[1::2], numbers[0::2].astype(np.int32), indptr), shape)
    return [row.split(",") if row else [] for row in labels], matrix


def unit_rows(matrix: Any) -> Any:
    lengths = np.sqrt(np.asarray(matrix.multiply(matrix).sum(axis=1)).ravel())
    matrix.data /= np.repeat(lengths, np.diff(matrix.indptr))
    return matrix


class Clock:
    def __init__(self) -> None:
        self._began = time.perf_counter(), time.process_time()

    def read(self) -> np.ndarray:
        """Wall and CPU seconds."""
        return np.subtract((time.perf_counter(), time.process_time()), self._began)


def train(peer: str, folder: Path, path: str, column: str) -> dict[str, Any]:
    """The time runs from opening the file to having the model. napkinXC has then saved it, and Omikuji has not."""
    import omikuji
    from napkinxc.models import PLT
    from sklearn.datasets import dump_svmlight_file
    from sklearn.feature_extraction.text import TfidfVectorizer
    from sklearn.preprocessing import MultiLabelBinarizer

    clock, unpaid, words, names = Clock(), np.zeros(2), None, None
    if path.endswith(".gz") or peer == "napkinxc":
        labels, data = read(path, column)
        if not sp.issparse(data):
            words = TfidfVectorizer(ngram_range=(1, 2), sublinear_tf=True, token_pattern=r"\w+")
        rows = unit_rows(data) if words is None else words.fit_transform(data)
        coder = MultiLabelBinarizer(sparse_output=True)
        truth, names = coder.fit_transform(labels).tocsr(), coder.classes_.tolist()
    if peer == "napkinxc":
        solver = {"loss": "squaredHinge", "liblinear_c": 1, "liblinear_solver": "L2R_L2LOSS_SVC_DUAL"}
        PLT(str(folder / "model"), threads=1, seed=1, **solver).fit(
            rows.astype(np.float32), truth.tolil().rows.tolist()
        )
        seconds = clock.read()
    else:
        if names is not None:  # Its Python binding takes only a file. Writing that isn't charged to it.
            writing, path, labelled = Clock(), str(folder / "rows"), np.flatnonzero(truth.getnnz(axis=1))
            with open(path, "wb") as file:
                file.write(f"{len(labelled)} {rows.shape[1]} {truth.shape[1]}\n".encode())
                dump_svmlight_file(rows[labelled], truth[labelled], file, multilabel=True)
            unpaid = writing.read()
        settings = omikuji.Model.default_hyper_param()
        settings.n_trees = int(peer.partition("-")[2])
        model = omikuji.Model.train_on_data(path, settings, n_threads=1)
        seconds = clock.read() - unpaid
        model.save(str(folder / "model"))
    (folder / "vocabulary").write_bytes(pickle.dumps((words, names)))
    size = sum(file.stat().st_size for file in (folder / "model").iterdir())
    return {"seconds": seconds[0], "cpu_seconds": seconds[1], "model_bytes": size}


def predict(peer: str, folder: Path, path: str, column: str) -> dict[str, Any]:
    """The time runs from opening the model to having each row's five best labels."""
    if peer == "napkinxc":
        from napkinxc.models import PLT
    else:
        import omikuji
    if ".tsv" in path:
        import sklearn.feature_extraction.text  # noqa: F401 - unpickling would import it on the clock

    clock = Clock()
    words, names = pickle.loads((folder / "vocabulary").read_bytes())
    truth, data = read(path, column)
    rows = unit_rows(data) if words is None else words.transform(data)
    if peer == "napkinxc":
        best = PLT(str(folder / "model"), threads=1).predict(rows.astype(np.float32), top_k=5)
    else:
        model, best = omikuji.Model.load(str(folder / "model")), []
        for start, stop in zip(rows.indptr[:-1], rows.indptr[1:], strict=True):
            entries = list(zip(rows.indices[start:stop].tolist(), rows.data[start:stop].tolist(), strict=True))
            best.append([label for label, _ in model.predict(entries, top_k=5)])
    ranked = [[str(label) if names is None else names[label] for label in row] for row in best]
    seconds = clock.read()
    return {"seconds": seconds[0], "cpu_seconds": seconds[1]} | precisions(ranked, truth)


def precisions(ranked: list[list[str]], truth: list[list[str]]) -> dict[str, float]:
    pairs = list(zip(ranked, map(set, truth), strict=True))
    return {f"p{k}": sum(len(true.intersection(row[:k])) for row, true in pairs) / k / len(pairs) for k in (1, 3, 5)}


def main(step: str, peer: str, folder: str, path: str, column: str = "label") -> None:
    if step == "train":
        Path(folder).mkdir()  # Omikuji adds to a model that is there
    print(json.dumps({"train": train, "predict": predict}[step](peer, Path(folder), path, column)))


if __name__ == "__main__":
    main(*sys.argv[1:])
