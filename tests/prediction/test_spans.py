import itertools

import numpy as np
import pytest

import ooc
from ooc.model.calibration import Calibrator
from ooc.options.predict import PredictOptions
from ooc.prediction.predictor import Predictor
from ooc_ingest.base.sizes import MB
from tests.model.builders import batch_of, save_model, sparse_normal
from tests.prediction.test_decoding import TAGS, every_path
from tests.prediction.test_tables import run


def chunks_of(path):
    """(first, last, type) in a legal IOB2 path."""
    found = []
    for place, tag in enumerate(TAGS[label] for label in path):
        if tag[0] == "B":
            found.append((place, place, tag[2:]))
        elif tag[0] == "I":
            found[-1] = (found[-1][0], place, tag[2:])
    return found


@pytest.mark.parametrize(("top", "slope"), [(0, 1.0), (2, 0.5)])
def test_a_chunks_probability_is_that_of_the_paths_that_have_it(tmp_path, top, slope):
    random, lengths = np.random.default_rng(0), [1, 5, 3, 4, 5, 2]
    weights, transitions, edges = random.normal(size=(6, 4)), random.normal(size=(4, 4)), sparse_normal(random, 2, 4, 4)
    rows, edge_rows = sparse_normal(random, 20, 6), sparse_normal(random, 20, 2)
    header = {"tag_scheme": "IOB2", "calibrator": Calibrator((slope,))}
    model = save_model(tmp_path / "m", "chain", weights, TAGS, transitions, edges, **header)
    batch = batch_of(rows, lengths, edge_rows)
    (found,) = Predictor(model, 64 * MB).predict(batch, PredictOptions(spans=True, top=top))
    scores, pairs, expected = rows @ weights, transitions + np.einsum("tf,fij->tij", edge_rows, edges), {}
    for start, stop in itertools.pairwise(batch.sequence_indptr):
        paths, shares = every_path(slope * scores[start:stop], slope * pairs[start:stop], legal=True)
        for first, last, kind in chunks_of(paths[0]):
            has_it = [(first, last, kind) in chunks_of(path) for path in paths]
            expected[start + first, start + last, kind] = shares @ has_it
    assert any(first < last for first, last, _ in expected)
    assert dict(zip(zip(*found.spans[:3], strict=True), found.spans.probabilities, strict=True)) == pytest.approx(
        expected
    )


@pytest.fixture(scope="module")
def tagger(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tagger")
    (folder / "train.conll").write_text(
        "we O\nmet O\nZoë B-PER\nLee I-PER\nin O\nOslo B-LOC\n. O\n\nwe O\nwon O\n", "utf-8"
    )
    ooc.ingest(folder / "train.conll", folder / "store")
    ooc.train(folder / "store", folder / "model", l2=0.01)
    return folder / "model"


def test_spans_of_running_text_count_characters(tagger, tmp_path, capsys):
    line = "we  met Zoë   Lee in Oslo."
    (tmp_path / "new.txt").write_text(f"we won\n\n{line}\n", "utf-8")
    assert run(tagger, tmp_path / "new.txt", "--format", "text", "--spans", "-o", tmp_path / "out.csv") == 0
    rows = [row.split(",")[:5] for row in (tmp_path / "out.csv").read_text("utf-8").splitlines()[1:]]
    assert rows == [["3", "8", "17", "PER", line[8:17]], ["3", "21", "25", "LOC", "Oslo"]]
    answers = list(ooc.load(tagger).stream(["", line, "we\nwon", " ", ""], spans=True))
    assert [[span["text"] for span in answer["spans"]] for answer in answers] == [[], ["Zoë   Lee", "Oslo"], [], [], []]
    assert answers[2]["tokens"] == ["we", "won"]
    assert run(tagger, tmp_path / "new.txt") != 0
    assert "--format text" in capsys.readouterr().err


def test_spans_of_tokens_count_tokens(tagger, capsys):
    assert run(tagger, tagger.parent / "train.conll", "--spans") == 0
    lines = [line.rpartition("\t")[0] for line in capsys.readouterr().out.splitlines()]
    assert lines == ["2\t4\tPER\tZoë Lee", "5\t6\tLOC\tOslo", "", ""]


def test_a_tagger_keeps_to_its_scheme_by_default(tagger):
    model = ooc.load(tagger)
    assert model.predict([["Lee"]], no_legal_tags=True) == [["I-PER"]] != model.predict([["Lee"]])
