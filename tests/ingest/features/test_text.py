import itertools
import re
import sys
import unicodedata
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ooc_ingest.base.batch import Strings
from ooc_ingest.base.keys import NAMED
from ooc_ingest.base.reading import Reading
from ooc_ingest.features.families import HASH_BITS, PRODUCTS, families_of
from ooc_ingest.features.hashing import key_of
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.features.steps import apply_steps
from ooc_ingest.features.text.cells import text_batch
from ooc_ingest.features.text.characters import clean, pack
from ooc_ingest.features.text.scripts import WordRules
from ooc_ingest.features.text.single import TextFeatures
from ooc_ingest.features.text.words import Lengths, find_terms
from ooc_ingest.formats import expand_inputs, read_batches, resolve_recipe, texts_size
from ooc_ingest.formats.memory.sources import RowSource
from tests.ingest.formats.tables.reading import read

TRICKY = st.text("aabΣσİ_1  '\0\u0301ß漢字のー𝐀𠀀กั้๑किंـ\ufe0f😀")
LONG_WORDS = st.text("aaaaaaaaaaaaaaaB, ", max_size=80)
UNSPACED = ("CJK", "HIRAGANA", "KATAKANA", "THAI", "LAO", "KHMER", "MYANMAR")


def pythons_words(text):
    return re.findall(r"\w+", unicodedata.normalize("NFC", text).lower())


def plain_words(text, symbols=False):
    """The rule, by Unicode's names for the characters."""
    text = unicodedata.normalize("NFC", text).lower()

    def kind(character):
        if unicodedata.category(character)[0] == "M":
            return "m"
        if not re.match(r"\w", character):
            return "s" if symbols and unicodedata.category(character)[0] in "PS" else " "
        return "u" if unicodedata.name(character, "").startswith(UNSPACED) else "w"

    return [text[slice(*found.span())] for found in re.finditer("s|um*|w[wm]*", "".join(map(kind, text)))]


def found_words(text, *rules):
    return find_terms(pack([text], lower=True), Lengths(1), WordRules(*rules)).data.tobytes().decode().split(" ")[:-1]


def ngrams_of(items, shortest, longest):
    return [items[i : i + n] for n in range(shortest, longest + 1) for i in range(len(items) - n + 1)]


def features_of(texts, **flags):
    """Each text's features by name."""
    recipe = Recipe(format="fasttext", text="t", columns=[("t", "text")], **flags)
    (batch,) = apply_steps(text_batch(Strings.of(list(map(clean, texts))), "t", recipe), recipe, Reading())
    values = np.ones(len(batch.columns)) if batch.values is None else batch.values
    entries = [(batch.names[column], value) for column, value in zip(batch.columns, values.tolist(), strict=True)]
    return [dict(entries[start:stop]) for start, stop in itertools.pairwise(batch.indptr)]


@settings(max_examples=50)
@given(st.lists(st.text() | TRICKY, min_size=1), st.integers(1, 4))
def test_the_released_rule_is_pythons_regex(texts, ngrams):
    for text, features in zip(texts, features_of(texts, ngrams=ngrams, spelling=1), strict=True):
        assert features == Counter("t=" + " ".join(gram) for gram in ngrams_of(pythons_words(text), 1, ngrams))


def test_every_character_under_the_released_rule():
    codes = [*range(1, 0xD800), *range(0xE000, 0x20100), *range(0xE0000, 0xE0200), sys.maxunicode]
    text = " ".join(map(chr, codes))
    assert found_words(text, 1) == pythons_words(text)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("नमस्ते दुनिया", "नमस्ते दुनिया"),
        ("வணக்கம், مَرْحَبًا!", "வணக்கம் مَرْحَبًا"),
        ("新款iPhone15发布。", "新 款 iphone15 发 布"),
        ("コーヒーを飲む ｶﾞｽ", "コ ー ヒ ー を 飲 む ｶﾞ ｽ"),
        ("น้ำดื่ม", "น้ ำ ดื่ ม"),
        ("ខ្មែរ မြန် ລາວ", "ខ្ មែ រ မြ န် ລ າ ວ"),
        ("한국어 문장", "한국어 문장"),
        ("cafe\u0301 \u0301 ❤\ufe0f ok", "café ok"),
    ],
)
def test_words_in_every_script(text, expected):
    assert found_words(text, 2) == expected.split()


def test_emoji_are_words_and_punctuation_may_be():
    text = "I ❤\ufe0f it👍👍! 5€, \U0001fae8"
    assert found_words(text, 3) == ["i", "❤", "it", "👍", "👍", "5", "\U0001fae8"]
    assert found_words(text, 3, True) == ["i", "❤", "it", "👍", "👍", "!", "5", "€", ",", "\U0001fae8"]


@settings(max_examples=60)
@given(st.lists(TRICKY, min_size=1), st.integers(1, 3), st.integers(1, 5), st.integers(0, 3))
def test_word_and_character_ngrams(texts, ngrams, shortest, more):
    rows = features_of(texts, ngrams=ngrams, chars=(shortest, shortest + more), spelling=2)
    for text, features in zip(texts, rows, strict=True):
        found = plain_words(text)
        counts = Counter("t=" + " ".join(gram) for gram in ngrams_of(found, 1, ngrams))
        grams = (gram for word in found for gram in ngrams_of(f"<{word}>", shortest, shortest + more))
        chars = {f"t=#{gram}": 1 + np.log(n) for gram, n in Counter(grams).items() if gram not in "<>"}
        scale = np.linalg.norm(1 + np.log(list(counts.values()))) / (np.linalg.norm(list(chars.values())) or 1)
        assert features == pytest.approx(dict(counts) | {name: scale * value for name, value in chars.items()}, 1e-5)


@settings(max_examples=60)
@given(st.lists(TRICKY | LONG_WORDS, min_size=1), st.integers(1, 4), st.integers(1, 5), st.integers(0, 3))
def test_families(texts, ngrams, shortest, more):
    def block(values, words):
        scale = (np.linalg.norm(1 + np.log(list(words.values()))) or 1) / (np.linalg.norm(list(values.values())) or 1)
        return {name: scale * value for name, value in values.items()}

    rows = features_of(texts, ngrams=ngrams, chars=(shortest, shortest + more), positions=True, punctuation=True)
    for text, features in zip(texts, rows, strict=True):
        found = plain_words(text, symbols=True)
        counts = Counter("t=" + " ".join(gram) for gram in ngrams_of(found, 1, ngrams))
        spaced = re.sub("[ \0]+", " ", f" {unicodedata.normalize('NFC', text).lower()} ")
        grams = Counter(gram for gram in ngrams_of(spaced, shortest, shortest + more) if gram != " ")
        chars = block({f"t=#[{gram}]": 1 + np.log(n) for gram, n in grams.items()}, Counter(found))
        positions = block({f"t=@{word}": 1 / (1 + found.index(word) / 4) for word in found}, Counter(found))
        assert features == pytest.approx(dict(counts) | chars | positions, 1e-5)


def test_only_the_start_of_a_long_text_gives_characters_and_positions():
    (features,) = features_of(["early " + "ab " * 30_000 + "late"], chars="4", positions=True)
    assert {"t=early", "t=@early", "t=#[earl]", "t=late"} <= set(features)
    assert not {"t=@late", "t=#[late]"} & set(features)


def test_a_key_is_in_its_family_and_ignore_finds_it():
    recipe = Recipe(
        format="csv", text="t", columns=[("t", "text")], ngrams=3, chars="2-3", positions=True, punctuation=True
    )
    text = "The 👍 card, the extraordinarily_long_identifier 上海"
    batch = text_batch(Strings.of([text]), "t", recipe)
    names = [batch.names[column] for column in range(len(batch.keys))]
    for name, key in zip(names, batch.keys.tolist(), strict=True):
        kind = "chars" if "#[" in name else "positions" if "@" in name else "pairs" if " " in name else "words"
        family = families_of(recipe)[kind, "t"]
        assert family.first_key <= key < family.stop_key
    dropped = ["t=card", "t=the 👍 card", "t=#[d, ]", "t=@上", "t=#[上海]", "t=the extraordinarily_long_identifier"]
    kept = features_of([text], ngrams=3, chars="2-3", positions=True, punctuation=True, ignore=dropped)[0]
    assert set(names) - set(kept) == {*dropped, "t=@card"}


def test_steps_put_no_key_in_a_family():
    recipe = Recipe(
        format="csv", text=[f"t{n}" for n in range(1000)], ngrams=2, chars="2", positions=True, punctuation=True
    )
    tags = {family.first_key >> HASH_BITS for family in families_of(recipe).values()}
    assert tags.isdisjoint(key >> HASH_BITS for key in (NAMED, key_of("(bias)"), PRODUCTS))
    source = RowSource([({"t": "a b c d"}, "x")])
    (batch,) = read_batches(source, source.resolve(Recipe(text="t", ngrams=1, degree=2, spelling=3)))
    assert np.count_nonzero(batch.keys >> HASH_BITS == PRODUCTS >> HASH_BITS) == 6


@pytest.mark.parametrize(
    ("rows", "flags", "expected"),
    [
        (["a short text"], {}, (2, (2, 5), True)),
        (["上海的天气 ok"], {}, (2, (1, 3), True)),
        (["a short text"], {"ngrams": 1}, (1, None, False)),
        (["a short text"], {"chars": "3-4"}, (1, (3, 4), False)),
        (["a short text"], {"degree": 2}, (1, None, False)),
        (["word " * 10] * 30, {}, (2, (2, 5), True)),
        (["word " * 100] * 3, {}, (2, None, True)),
        (["word " * 100] * 50, {}, (2, None, False)),
    ],
)
def test_the_families_follow_the_size_of_the_text(rows, flags, expected, monkeypatch):
    monkeypatch.setattr(texts_size, "_TEXT_FOR_CHARS", 1000)
    monkeypatch.setattr(texts_size, "_TEXT_FOR_POSITIONS", 10_000)
    source = RowSource(({"t": text}, "x") for text in rows)
    recipe = source.resolve(Recipe(text="t", spelling=3, **flags))
    recipe = texts_size.with_families(recipe, [source], Reading(), grows=False)
    assert (recipe.ngrams, recipe.chars, recipe.positions) == expected
    assert recipe.punctuation == ("ngrams" not in flags and "chars" not in flags)
    assert sum(batch.rows for batch in read_batches(source, recipe)) == len(rows)


@pytest.mark.parametrize("flags", [{"values": "binary"}, {"values": "log"}, {"values": "log", "normalize": "l2"}])
def test_characters_weigh_as_much_as_words(flags):
    row = {"t": "the card and the other card were not delivered", "price": 50.0}
    features = read(RowSource([(row, "x")]), text="t", chars="3-5", ngrams=1, **flags).features[0]
    chars = [value for name, value in features.items() if name.startswith("t=#")]
    whole = [value for name, value in features.items() if re.match(r"t=\w", name)]
    assert len(chars) > 5 * len(whole)
    assert np.linalg.norm(chars) == pytest.approx(np.linalg.norm(whole), 1e-5)


@settings(max_examples=60)
@given(
    TRICKY | st.text(),
    st.fixed_dictionaries(
        {
            "ngrams": st.integers(1, 3),
            "chars": st.sampled_from([None, (3, 5), (1, 2)]),
            "values": st.sampled_from(["raw", "binary", "log"]),
            "normalize": st.sampled_from([None, "l2"]),
            "bias": st.booleans(),
            "spelling": st.sampled_from([1, 2, 3, 3]),
            "positions": st.booleans(),
            "punctuation": st.booleans(),
        }
    ),
)
def test_one_text_gives_the_readers_row(text, flags):
    recipe = Recipe(format="fasttext", text="t", columns=[("t", "text")], **flags)
    keys, values = TextFeatures.of(recipe)(text)
    (batch,) = apply_steps(text_batch(Strings.of([clean(text)]), "t", recipe), recipe, Reading())
    expected = np.ones(len(batch.columns)) if batch.values is None else batch.values
    assert len(keys) == len(expected)
    assert dict(zip(keys.tolist(), values.tolist(), strict=True)) == pytest.approx(
        dict(zip(batch.keys[batch.columns].tolist(), expected.tolist(), strict=True)), 1e-4
    )


def test_wordnet_has_its_known_number_of_features(shared_data):
    sources = expand_inputs([shared_data / "wordnet/train.tsv.gz"])
    batches = list(read_batches(sources[0], resolve_recipe(Recipe(text="text", ngrams=2), sources)))
    assert sum(batch.rows for batch in batches) == 74_000
    assert len(np.unique(np.concatenate([batch.keys[batch.columns] for batch in batches]))) == 558_215
