"""PECOS XR-Linear with its defaults, on its own tf-idf of the words and pairs that two rows have.

    python -m tools.bench.peers.xr_linear train TABLE FOLDER
    python -m tools.bench.peers.xr_linear test TABLE FOLDER

A table's last two columns are the label and the text. `train` prints its processor time up to having the model.
"""

import json
import re
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from pecos.utils.featurization.text.vectorizers import Vectorizer
from pecos.xmc import Indexer, LabelEmbeddingFactory
from pecos.xmc.xlinear.model import XLinearModel
from scipy import sparse

TFIDF = {"ngram_range": [1, 2], "min_df_cnt": 2, "analyzer": "word", "threads": 1}
TFIDF |= dict.fromkeys(("sublinear_tf", "smooth_idf", "add_one_idf"), True)
NOT_WORDS = re.compile(r"\W+")


def read_table(path: Path) -> tuple[list[str], list[str]]:
    labels, texts = [], []
    with path.open(encoding="utf-8", newline="\n") as lines:
        next(lines)
        for line in lines:
            *_, label, text = line.split("\t")
            labels.append(label)
            texts.append(NOT_WORDS.sub(" ", text.lower()))
    return labels, texts


def features(vectorizer: Any, texts: list[str]) -> Any:
    return vectorizer.predict(texts, threads=1).sorted_indices()


def train(table: Path, folder: Path) -> dict[str, float]:
    began = time.process_time()
    labels, texts = read_table(table)
    vectorizer = Vectorizer.train(texts, config={"type": "tfidf", "kwargs": TFIDF})
    rows = features(vectorizer, texts)
    del texts
    names, numbers = np.unique(labels, return_inverse=True)
    truth = sparse.identity(len(names), np.float32, "csr")[numbers]
    embeddings = LabelEmbeddingFactory.create(truth, rows, method="pifa", threads=1)
    model = XLinearModel.train(rows, truth, C=Indexer.gen(embeddings, threads=1), threads=1)
    seconds = time.process_time() - began
    model.save(str(folder / "model"))
    vectorizer.save(str(folder / "vectorizer"))
    np.save(folder / "labels.npy", names)
    return {"seconds": seconds}


def test(table: Path, folder: Path) -> dict[str, float]:
    model = XLinearModel.load(str(folder / "model"), is_predict_only=True)
    labels, texts = read_table(table)
    best = model.predict(features(Vectorizer.load(str(folder / "vectorizer")), texts), only_topk=1, threads=1)
    return {"accuracy": float(np.mean(np.load(folder / "labels.npy")[best.argmax(axis=1).A1] == labels))}


if __name__ == "__main__":
    job = train if sys.argv[1] == "train" else test
    print(json.dumps(job(Path(sys.argv[2]), Path(sys.argv[3]))))
