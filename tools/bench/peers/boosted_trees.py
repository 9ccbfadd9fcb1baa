"""scikit-learn's boosted trees on a CSV of two classes: python -m tools.bench.peers.boosted_trees TRAIN TEST

The column `label` has the classes. A column that isn't of numbers is of categories. It prints the AUC and the seconds.
"""

import csv
import gzip
import json
import sys
import time

import numpy as np
from sklearn.compose import ColumnTransformer
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.metrics import roc_auc_score
from sklearn.preprocessing import OrdinalEncoder


def read(path: str) -> tuple[np.ndarray, np.ndarray]:
    with (gzip.open if path.endswith(".gz") else open)(path, "rt", encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file)
    cells, label = np.array(rows, object), header.index("label")
    return np.delete(cells, label, axis=1), cells[:, label].astype(str)


def is_numbers(column: np.ndarray) -> bool:
    try:
        column.astype(float)
    except ValueError:
        return False
    return True


def main(train: str, test: str) -> None:
    began = time.perf_counter()
    cells, labels = read(train)
    categories = [place for place, column in enumerate(cells.T) if not is_numbers(column)]
    codes = OrdinalEncoder(max_categories=255, handle_unknown="use_encoded_value", unknown_value=np.nan)
    encoder = ColumnTransformer([("categories", codes, categories)], remainder="passthrough")
    model = HistGradientBoostingClassifier(categorical_features=list(range(len(categories))) or None, random_state=0)
    model.fit(encoder.fit_transform(cells).astype(float), labels)
    seconds = time.perf_counter() - began
    cells, labels = read(test)
    area = roc_auc_score(labels, model.decision_function(encoder.transform(cells).astype(float)))
    print(json.dumps({"score": area, "seconds": seconds}))


if __name__ == "__main__":
    main(*sys.argv[1:])
