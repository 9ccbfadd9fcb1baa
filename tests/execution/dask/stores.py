import numpy as np

from ooc_ingest.base.keys import EDGE
from ooc_ingest.features.taxonomy import Taxonomy
from ooc_ingest.store import open_store
from tests.ingest.store.building import batch_of, write_store


def random_store(path, kind="softmax", *, rows=240, columns=60, labels=5, segment_rows=1000):
    """An open store with a little signal in its first columns. A chain's last column weighs label pairs."""
    random = np.random.default_rng(0)
    matrix = random.normal(size=(rows, columns)) * (random.random((rows, columns)) < 8 / columns)
    matrix[:, :8] = random.normal(size=(rows, 8)) * (random.random((rows, 8)) < 0.6)
    scores = 2 * matrix[:, :8] @ random.normal(size=(8, labels)) + random.normal(size=(rows, labels))
    truth, options, taxonomy = scores.argmax(axis=1), {"weights": random.choice([0.5, 1, 2], rows)}, None
    if kind == "logistic":
        truth = [np.flatnonzero(row > 1).tolist() for row in scores]
    elif kind == "chain":
        options = {"lengths": [1, 2, 9] * (rows // 12), "keys": [*range(columns - 1), EDGE + 1]}
    elif kind == "tree":
        taxonomy = Taxonomy({"even": None, "odd": None} | {str(k): ("even", "odd")[k % 2] for k in range(labels)})
    return open_store(write_store(path, [batch_of(matrix, truth, **options)], taxonomy=taxonomy, rows=segment_rows))
