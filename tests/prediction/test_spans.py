import itertools

import numpy as np
import pytest

from ooc.options.predict import PredictOptions
from ooc.prediction.predictor import Predictor
from ooc_ingest.base.sizes import MB
from tests.model.builders import batch_of, save_model, sparse_normal
from tests.prediction.test_decoding import TAGS, every_path


def chunks_of(path):
    """(first, last, type) in a legal IOB2 path."""
    found = []
    for place, tag in enumerate(TAGS[label] for label in path):
        if tag[0] == "B":
            found.append((place, place, tag[2:]))
        elif tag[0] == "I":
            found[-1] = (found[-1][0], place, tag[2:])
    return found


@pytest.mark.parametrize("top", [0, 2])
def test_a_chunks_probability_is_that_of_the_paths_that_have_it(tmp_path, top):
    random, lengths = np.random.default_rng(0), [1, 5, 3, 4, 5, 2]
    weights, transitions, edges = random.normal(size=(6, 4)), random.normal(size=(4, 4)), sparse_normal(random, 2, 4, 4)
    rows, edge_rows = sparse_normal(random, 20, 6), sparse_normal(random, 20, 2)
    model = save_model(tmp_path / "m", "chain", weights, TAGS, transitions, edges, tag_scheme="IOB2")
    batch = batch_of(rows, lengths, edge_rows)
    (found,) = Predictor(model, 64 * MB).predict(batch, PredictOptions(spans=True, top=top))
    scores, pairs, expected = rows @ weights, transitions + np.einsum("tf,fij->tij", edge_rows, edges), {}
    for start, stop in itertools.pairwise(batch.sequence_indptr):
        paths, shares = every_path(scores[start:stop], pairs[start:stop], legal=True)
        for first, last, kind in chunks_of(paths[0]):
            has_it = [(first, last, kind) in chunks_of(path) for path in paths]
            expected[start + first, start + last, kind] = shares @ has_it
    assert any(first < last for first, last, _ in expected)
    assert dict(zip(zip(*found.spans[:3], strict=True), found.spans.probabilities, strict=True)) == pytest.approx(
        expected
    )
