"""A model behind a service: a row a call, from several threads."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import ooc
from ooc.api import runner

WORDS = "red blue old new hat shoe bag wool".split()  # noqa: SIM905
RANDOM = np.random.default_rng(0)
ROWS = [
    {"text": " ".join(RANDOM.choice(WORDS, size)), "price": size / 4} for size in RANDOM.integers(0, 6, 60).tolist()
]
SETS = [[word for word in ("hat", "shoe", "bag") if word in row["text"]] or ["none"] for row in ROWS]


@pytest.fixture(scope="module", params=["logistic", "label-tree"])
def path(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("serving")
    ooc.ingest(ROWS, folder / "store", labels=SETS, text="text", ngrams=2)
    ooc.train(folder / "store", folder / "model", model=request.param, l2=0.1, scale="tfidf", bias=True)
    return folder / "model"


def test_one_row_skips_the_readers_and_gives_their_answer(path, monkeypatch):
    model = ooc.load(path)
    labels, probabilities = model.predict(iter(ROWS)), model.probabilities(iter(ROWS))
    assert labels == [sorted(labels, key=model.labels.index) for labels in SETS]
    monkeypatch.delattr(runner, "read_batches")
    assert [model.predict([row])[0] for row in ROWS] == labels
    assert model.probabilities(ROWS[:9]) == pytest.approx(probabilities[:9], abs=1e-6)


def test_threads_share_a_model(path):
    def answers(model, number):
        row = ROWS[number % len(ROWS)]
        return model.predict([row], at_least=number % 3), list(model.stream([row], top=2, explain=number % 2))

    alone, shared = ooc.load(path), ooc.load(path)
    with ThreadPoolExecutor(6) as pool:
        together = list(pool.map(lambda number: answers(shared, number), range(180)))
    assert together == [answers(alone, number) for number in range(180)]


def test_sets_follow_the_probabilities(path):
    model = ooc.load(path)
    probabilities, names = model.probabilities(ROWS), np.array(model.labels)
    for threshold in (0.02, 0.9):
        assert model.predict(ROWS, threshold=threshold, at_least=0) == [
            names[row >= threshold].tolist() for row in probabilities
        ]
    assert model.predict(ROWS, threshold=1, at_least=1) == [[name] for name in names[probabilities.argmax(axis=1)]]
    assert model.evaluate(ROWS, SETS)["precision_at_1"] == 1


def test_contributions_add_up_to_the_weights_score(path):
    """This label tree has one node, so a label's path is its own classifier."""
    model = ooc.load(path)
    weights = model.weights()
    (answer,) = model.stream([{"text": "hat"}], explain=99)  # whose one tf-idf value is 1
    own = weights.matrix[:, [weights.labels.index("hat")]].toarray()[:, 0]
    expected = {name: pytest.approx(own[weights.features.index(name)], rel=1e-3) for name in ("text=hat", "(bias)")}
    assert {reason["feature"]: reason["contribution"] for reason in answer["because"]} == expected
