import itertools
import json
import math
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ooc_ingest.base import limits
from ooc_ingest.base.errors import DataError, StorageError, UsageError
from ooc_ingest.base.keys import NAMED
from ooc_ingest.features.folding import Collisions
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.formats import Reading
from tests.ingest.formats.lines.reading import batches_of, plain, row, rows_of

PAIRS = st.lists(st.tuples(st.integers(0, 12), st.sampled_from([0, 1, 1, 2, 0.5, 30])), max_size=7)
SEQUENCES = st.lists(st.lists(PAIRS, min_size=1, max_size=3), min_size=1, max_size=4)
STEPS = st.fixed_dictionaries(
    {
        "ignore": st.lists(st.sampled_from(["0", "3", "11"]), max_size=2),
        "values": st.sampled_from(["raw", "binary", "log"]),
        "normalize": st.sampled_from([None, "l2"]),
        "degree": st.sampled_from([1, 2]),
        "bias": st.booleans(),
        "boundaries": st.booleans(),
    }
)


def written(sequences, head):
    lines = ([head + "".join(f" {name}:{value}" for name, value in pairs) for pairs in items] for items in sequences)
    return "\n\n".join("\n".join(items) for items in lines)


def by_the_book(pairs, first, last, ignore, values, normalize, degree, bias, boundaries):
    sums = Counter()
    for name, value in pairs:
        sums[name] += value
    change = {"raw": float, "binary": lambda value: 1, "log": math.log1p}[values]
    features = {name: change(value) for name, value in sorted(sums.items()) if value and str(name) not in ignore}
    length = math.hypot(*features.values()) if normalize else 1
    features = {str(name): value / length for name, value in features.items()}
    if degree == 2:
        features |= {f"{a}*{b}": features[a] * features[b] for a, b in itertools.combinations(features, 2)}
    constants = {"(bias)": bias, "(start)": boundaries and first, "(end)": boundaries and last}
    return features | {name: 1 for name, wanted in constants.items() if wanted}


@pytest.mark.parametrize(("format", "head"), [("libsvm", "a"), ("vw", "a |")])
@given(sequences=SEQUENCES, steps=STEPS, batch_nonzeros=st.sampled_from([3, 20, 1000]))
def test_steps_follow_their_definitions(save, format, head, sequences, steps, batch_nonzeros):
    reading = Reading(batch_nonzeros=batch_nonzeros)
    batches = batches_of(save(written(sequences, head)), reading, format=format, sequences=True, **steps)
    items = [(pairs, i == 0, i == len(items) - 1) for items in sequences for i, pairs in enumerate(items)]
    for read, item in zip(plain(batches), items, strict=True):
        assert read.features == pytest.approx(by_the_book(*item, **steps), rel=1e-6)
        assert read.starts_sequence == item[1]
    assert all(len(batch.columns) <= batch_nonzeros or len(batch.sequence_indptr) == 2 for batch in batches)


@pytest.mark.parametrize(("format", "head"), [("libsvm", "a"), ("vw", "a |n"), ("crfsuite", "a")])
@given(sequences=SEQUENCES, steps=STEPS, hash_bits=st.sampled_from([None, 3]))
def test_features_at_prediction_equal_those_at_ingest(save, format, head, sequences, steps, hash_bits):
    flags = {"format": format, "sequences": True, "hash_bits": hash_bits, **steps}
    ingested = plain(batches_of(save(written(sequences, head)), **flags), by_key=True)
    # Later, from the recipe as a model keeps it, each sequence in a file of its own and under another label.
    kept = json.loads(json.dumps(Recipe(**flags).to_json()))
    files = [save(written([items], head.replace("a", "b"))) for items in sequences]
    predicted = plain(batches_of(files, Reading(names=False, labels_required=False, echo=True), **kept), by_key=True)
    assert [read.features for read in predicted] == [read.features for read in ingested]


def test_folding_sums_and_keeps_the_first_name(save):
    ids = np.random.default_rng(0).permutation(40).tolist()
    reading = Reading()
    (batch,) = batches_of(save("".join(f"a {id}:{id + 1}\n" for id in ids)), reading, hash_bits=4)
    buckets = batch.keys[batch.columns].tolist()
    assert set(buckets) <= set(range(NAMED, NAMED + 16))
    assert [batch.names[column] for column in batch.columns] == [str(ids[buckets.index(key)]) for key in buckets]
    assert f"40 features into {len(set(buckets))} columns: {40 - len(set(buckets))} collisions" in reading.notes()[0]

    sums = Counter()
    for id, key in zip(ids, buckets, strict=True):
        sums[key] += id + 1
    together = batches_of(save("a " + " ".join(f"{id}:{id + 1}" for id in ids)), hash_bits=4)
    assert plain(together, by_key=True)[0].features == sums


@pytest.mark.parametrize("bits", [3, 17, 40])
def test_collisions_are_estimated_past_the_capacity(bits):
    hashes = np.random.default_rng(0).integers(NAMED, 2 * NAMED, 200_000, np.uint64)
    first, second = Collisions(bits, capacity=8000), Collisions(bits, capacity=8000)
    for part in np.split(hashes, 20):
        first.add(part)
    second.add(hashes[:5000])
    second.merge(first)
    assert second.features == pytest.approx(len(hashes), rel=0.05)
    assert second.columns == pytest.approx(len(set((hashes % np.uint64(2**bits)).tolist())), rel=0.05)
    assert "about" in second.summary()
    assert bits < 40 or second.features == second.columns


def test_a_feature_named_as_a_constant_adds_to_it(save):
    assert rows_of(save("a | (bias) x\nb | x"), bias=True) == [
        row("a", {"(bias)": 2, "x": 1}),
        row("b", {"(bias)": 1, "x": 1}),
    ]


def test_a_name_to_ignore_that_is_never_met_is_reported(save):
    first, second = Reading(), Reading()
    assert rows_of(save("a |n x y"), first, ignore=["n^x", "x", "z"]) == [row("a", {"n^y": 1})]
    rows_of(save("a | z"), second, ignore=["n^x", "x", "z"])
    first.merge(second)
    assert first.notes() == ["--ignore 'x' matched no feature."]


def test_pairs_of_names_have_one_spelling(save):
    first, second = rows_of(save("a | y x xx\nb | xx x y"), degree=2)
    assert first.features.keys() == second.features.keys() == {"x", "xx", "y", "x*xx", "x*y", "xx*y"}


def test_extreme_values(save):
    assert rows_of(save("a 1:1e-30 2:1e-30"), degree=2) == [row("a", {1: 1e-30, 2: 1e-30})]
    assert rows_of(save("a 1:3e38 2:1e-30"), normalize="l2") == [row("a", {1: 1})]
    with pytest.raises(DataError, match=r"line 2: .*product"):
        rows_of(save("a 1:1\na 1:1e30 2:1e30"), degree=2)
    with pytest.raises(DataError, match=r"line 2: --values log"):
        rows_of(save("a 1:1\na 1:-1"), values="log")


def test_label_paths_have_one_spelling(save):
    rows = rows_of(save("Home>Garden \tw=a\n Home > Garden > \tw=a\n"), format="crfsuite", label_path=" > ")
    assert {read.labels for read in rows} == {("Home > Garden",)}


def test_too_many_pairs(save):
    wide = "a " + " ".join(f"{id}:1" for id in range(limits.MAX_PAIRED_FEATURES + 1))
    with pytest.raises(DataError, match="line 2: the row has more than 1,200 features"):
        rows_of(save(f"a 1:1\n{wide}"), degree=2)
    narrower = wide[: wide.index(" 1000:")] + "\n"
    with pytest.raises(DataError, match="line 3: the sequence here is over the limit"):
        rows_of(save("a 1:1\n\n" + narrower * 20), degree=2, sequences=True)


def test_too_many_features_or_labels_in_a_row(save, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FEATURES", 3)
    assert len(rows_of(save("a 1:1 2:1\na 1:1 3:1\n"), sequences=True)) == 2
    with pytest.raises(DataError, match=r"line 2: the row here is over the limit.* 3 different features"):
        rows_of(save("a 1:1\na 1:1 2:1 3:1 4:1\n"))
    reading = Reading(skip_bad=1)
    assert rows_of(save("b," * limits.MAX_ROW_LABELS + "b 2:1\na 1:1\n"), reading, format="libsvm") == [
        row("a", {1: 1})
    ]
    assert "limit of 100,000 labels" in reading.skipped[0]


def test_a_sequence_of_100_000_items(save):
    (batch,) = batches_of(save("a 1:1 2:1\n" * 100_000), Reading(batch_nonzeros=1000), sequences=True)
    assert batch.sequence_indptr.tolist() == [0, 100_000]


@pytest.mark.parametrize(
    "flags", [{"values": "sqrt"}, {"degree": 3}, {"hash_bits": 0}, {"ngrams": 0}, {"encoding": "base64"}]
)
def test_bad_options(flags):
    with pytest.raises(UsageError, match="--" + next(iter(flags)).replace("_", "-")):
        Recipe(**flags)


def test_a_recipe_from_a_later_version():
    with pytest.raises(StorageError, match=r"stemming.*Upgrade"):
        Recipe.from_json({"stemming": True})
