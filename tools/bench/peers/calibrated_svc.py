"""scikit-learn's CalibratedClassifierCV on LinearSVC, over tf-idf of words and pairs, or of characters.

Usage: python -m tools.bench.peers.calibrated_svc TRAIN.tsv TEST.tsv word|char LEAST_ROWS FOLDS
"""

import json
import sys

import numpy as np
from sklearn.calibration import CalibratedClassifierCV
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.svm import LinearSVC

from tools.bench.one_row import labelled_texts

BINS = 15


def main(train: str, test: str, analyzer: str, least_rows: str, fold_count: str) -> None:
    words = TfidfVectorizer(analyzer=analyzer, ngram_range=(1, 2), sublinear_tf=True, min_df=int(least_rows))
    texts, labels = labelled_texts(train)
    # Listed, since scikit-learn refuses to make more folds than a label has rows.
    folds = list(KFold(int(fold_count), shuffle=True, random_state=0).split(texts))
    pipeline = make_pipeline(words, CalibratedClassifierCV(LinearSVC(), cv=folds)).fit(texts, labels)
    texts, labels = labelled_texts(test)
    shares, truth = pipeline.predict_proba(texts), np.array(labels)[:, None] == pipeline.classes_
    best, right = shares.max(axis=1), truth[np.arange(len(truth)), shares.argmax(axis=1)]
    gaps = np.bincount(np.minimum(best * BINS, BINS - 1).astype(int), best - right)
    log_loss = -np.log(np.maximum((shares * truth).sum(axis=1), np.finfo(float).eps)).mean()
    print(json.dumps({"calibration_error": np.abs(gaps).sum() / len(best), "log_loss": log_loss}))


if __name__ == "__main__":
    main(*sys.argv[1:])
