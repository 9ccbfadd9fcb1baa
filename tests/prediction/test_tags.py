import functools
import itertools

import numpy as np
import pytest
from scipy.special import logsumexp

from ooc.options.predict import PredictOptions
from ooc.prediction.predictor import Predictor
from ooc.prediction.tags import NO_SCHEME, find_scheme
from ooc_ingest.base.errors import DataError, UsageError
from ooc_ingest.base.sizes import MB
from tests.model.builders import batch_of, save_model, sparse_normal
from tests.prediction.test_decoding import predicted

SCHEMES = ("IOB1", "IOB2", "IOE1", "IOE2", "BIOES", "BILOU", "BMES")


def letters_of(scheme, size, after_its_type, before_its_type):
    """How a scheme writes one chunk."""
    if scheme.startswith("IOB"):
        return ("B" if scheme == "IOB2" or after_its_type else "I") + "I" * (size - 1)
    if scheme.startswith("IOE"):
        return "I" * (size - 1) + ("E" if scheme == "IOE2" or before_its_type else "I")
    first, middle, last, single = scheme.replace("O", "")
    return single if size == 1 else first + middle * (size - 2) + last


def chunkings(length, kinds):
    if not length:
        yield []
    for size, kind in itertools.product(range(1, length + 1), kinds):
        if kind != "O" or size == 1:
            yield from ([(size, kind), *rest] for rest in chunkings(length - size, kinds))


@functools.cache
def taggings(scheme, length, form="{letter}-{kind}"):
    """Every way to cut a sequence into chunks of two types, written in a scheme. It knows no rule for pairs of tags."""
    found = []
    for chunks in chunkings(length, "XY" if scheme == "BMES" else "XYO"):
        kinds, tags = [None, *(kind for _, kind in chunks), None], []
        for place, (size, kind) in enumerate(chunks):
            letters = letters_of(scheme, size, kinds[place] == kind, kinds[place + 2] == kind)
            tags += ["O"] if kind == "O" else [form.format(letter=letter, kind=kind) for letter in letters]
        found.append(tags)
    return found


def counts_of(sequences):
    labels = sorted({tag for tags in sequences for tag in tags})
    counts, pairs = np.zeros(len(labels), np.int64), np.zeros((len(labels), len(labels)), np.int64)
    for numbers in ([labels.index(tag) for tag in tags] for tags in sequences):
        np.add.at(counts, numbers, 1)
        np.add.at(pairs, (numbers[:-1], numbers[1:]), 1)
    return labels, counts, pairs


@pytest.mark.parametrize("form", ["{letter}-{kind}", "{letter}_{kind}", "{kind}-{letter}"])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_scheme_is_found(scheme, form):
    assert find_scheme(*counts_of(taggings(scheme, 4, form))) == scheme


def test_a_slip_is_forgiven_and_a_mixture_is_not():
    assert find_scheme(*counts_of([*taggings("IOB2", 4), ["O", "I-X"]])) == "IOB2"
    assert find_scheme(*counts_of(taggings("IOB2", 4) + taggings("IOB1", 4))) == NO_SCHEME
    assert find_scheme(*counts_of([["DET", "NOUN"]])) == NO_SCHEME


def test_the_ends_of_sequences_are_evidence():
    assert find_scheme(*counts_of([["I-X", "B-X"]])) == "IOB1"
    assert find_scheme(*counts_of([["E-X", "I-X"]])) == "IOE1"


@pytest.mark.parametrize("fixed", [False, True])
@pytest.mark.parametrize("scheme", [*SCHEMES, None])
def test_constrained_decoding_agrees_with_listing_every_path(tmp_path, scheme, fixed):
    random, lengths = np.random.default_rng(0), [1, 4, 2, 3, 1, 4]
    labels = counts_of(taggings(scheme or "IOB2", 4))[0]
    weights, transitions = random.normal(size=(30, len(labels))), random.normal(size=(len(labels), len(labels)))
    rows = sparse_normal(random, sum(lengths), 30, density=0.3)
    allowed = [taggings(scheme, size) if scheme else list(itertools.product(labels, repeat=size)) for size in lengths]
    drawn = [tag for paths in allowed for tag in paths[random.integers(len(paths))]]
    given = [tag if fixed and random.random() < 0.4 else "?_"[random.integers(2)] for tag in drawn]
    model = save_model(tmp_path / "m", "chain", weights, labels, transitions, tag_scheme=scheme)
    batch, request = batch_of(rows, lengths, labels=given), {"legal_tags": bool(scheme), "fixed_tags": fixed}
    best, result = (
        predicted(model, batch, **request)["labels"],
        predicted(model, batch, top=5, marginals=True, **request),
    )
    for number, (start, stop) in enumerate(itertools.pairwise(batch.sequence_indptr)):
        kept = [path for path in allowed[number] if all(g in (t, "?", "_") for g, t in zip(given[start:], path))]  # noqa: B905
        paths = np.array([list(map(labels.index, path)) for path in kept])
        totals = (rows @ weights)[np.arange(start, stop), paths].sum(1) + transitions[paths[:, :-1], paths[:, 1:]].sum(
            1
        )
        paths, probabilities = paths[np.argsort(-totals)], np.exp(-np.sort(-totals) - logsumexp(totals))
        count = min(5, len(paths))
        assert best[start:stop].tolist() == result["labels"][start:stop].tolist() == paths[0].tolist()
        assert result["top"][start:stop, :count].T.tolist() == paths[:count].tolist()
        assert result["top_values"][number, :count] == pytest.approx(probabilities[:count])
        assert np.isnan(result["top_values"][number, count:]).all()
        marginals = np.einsum("p,pty->ty", probabilities, np.eye(len(labels))[paths])
        assert result["marginals"][start:stop] == pytest.approx(marginals, abs=1e-9)


@pytest.mark.parametrize("extra", [{}, {"top": 2}, {"marginals": True}])
def test_given_tags_that_cannot_be_kept(tmp_path, extra):
    model = save_model(tmp_path / "m", "chain", np.eye(3), ["B-X", "I-X", "O"], tag_scheme="IOB2")
    with pytest.raises(DataError, match=r"line 2: the sequence .* IOB2 and keeps the given tags"):
        predicted(
            model, batch_of(np.eye(3), [1, 2], labels=["?", "O", "I-X"]), legal_tags=True, fixed_tags=True, **extra
        )
    with pytest.raises(DataError, match="line 3: 'B-Y' is not one of the model's tags"):
        predicted(model, batch_of(np.eye(3), [1, 2], labels=["?", "O", "B-Y"]), fixed_tags=True, **extra)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_model_without_a_record_shows_its_scheme_in_its_transitions(tmp_path, scheme):
    labels, _, pairs = counts_of(taggings(scheme, 4))
    weights = 3 * np.random.default_rng(1).normal(size=(40, len(labels)))
    old, new = (
        save_model(tmp_path / f"m{record}", "chain", weights, labels, np.log1p(pairs) - 0.5, tag_scheme=record)
        for record in (None, scheme)
    )
    assert Predictor(old, MB).doubts(PredictOptions(legal_tags=True)) == []
    found, expected = (predicted(model, batch_of(np.eye(40), [2] * 20), legal_tags=True) for model in (old, new))
    assert found["labels"].tolist() == expected["labels"].tolist()


def test_doubts_about_the_scheme_are_told(tmp_path):
    def doubts(labels, record):
        model = save_model(tmp_path / "m", "chain", np.eye(3), labels, tag_scheme=record)
        return " ".join(Predictor(model, MB).doubts(PredictOptions(legal_tags=True)))

    assert "takes it for IOB2" in doubts(["B-X", "I-X", "O"], None)
    assert "can never give 'I-Y'" in doubts(["B-X", "I-Y", "O"], "IOB2")
    with pytest.raises(UsageError, match="follows none"):
        doubts(["B-X", "I-X", "O"], NO_SCHEME)
