import re
import sys
import unicodedata
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ooc_ingest.features.hashing import key_of
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.features.text.single import TextFeatures
from ooc_ingest.features.text.words import words
from ooc_ingest.formats import expand_inputs, read_batches, resolve_recipe
from ooc_ingest.formats.memory.sources import RowSource
from tests.ingest.formats.tables.reading import read

TRICKY = st.text("aabΣσİ_1  '\0\u0301ß漢字のー𝐀𠀀กั้๑किंـ\ufe0f😀")
UNSPACED = ("CJK", "HIRAGANA", "KATAKANA", "THAI", "LAO", "KHMER", "MYANMAR")


def pythons_words(text):
    return re.findall(r"\w+", unicodedata.normalize("NFC", text).lower())


def plain_words(text):
    """The rule, by Unicode's names for the characters."""
    text = unicodedata.normalize("NFC", text).lower()

    def kind(character):
        if unicodedata.category(character)[0] == "M":
            return "m"
        if not re.match(r"\w", character):
            return " "
        return "u" if unicodedata.name(character, "").startswith(UNSPACED) else "w"

    return [text[slice(*found.span())] for found in re.finditer("um*|w[wm]*", "".join(map(kind, text)))]


def ngrams_of(items, shortest, longest):
    return [items[i : i + n] for n in range(shortest, longest + 1) for i in range(len(items) - n + 1)]


def features_of(texts, **flags):
    return read(RowSource([({"t": text}, "x") for text in texts]), text="t", **flags).features


@settings(max_examples=50)
@given(st.lists(st.text() | TRICKY, min_size=1), st.integers(1, 4))
def test_the_released_rule_is_pythons_regex(texts, ngrams):
    for text, features in zip(texts, features_of(texts, ngrams=ngrams, spelling=1), strict=True):
        assert features == Counter("t=" + " ".join(gram) for gram in ngrams_of(pythons_words(text), 1, ngrams))


def test_every_character_under_the_released_rule():
    codes = [*range(1, 0xD800), *range(0xE000, 0x20100), *range(0xE0000, 0xE0200), sys.maxunicode]
    text = " ".join(map(chr, codes))
    assert words([text], 1).data.tobytes().decode().split(" ")[:-1] == pythons_words(text)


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
    assert words([text], 1, spelling=2).data.tobytes().decode() == expected + " "


@settings(max_examples=60)
@given(st.lists(TRICKY, min_size=1), st.integers(1, 3), st.integers(1, 5), st.integers(0, 3))
def test_word_and_character_ngrams(texts, ngrams, shortest, more):
    rows = features_of(texts, ngrams=ngrams, chars=(shortest, shortest + more))
    for text, features in zip(texts, rows, strict=True):
        found = plain_words(text)
        counts = Counter("t=" + " ".join(gram) for gram in ngrams_of(found, 1, ngrams))
        grams = (gram for word in found for gram in ngrams_of(f"<{word}>", shortest, shortest + more))
        chars = {f"t=#{gram}": 1 + np.log(n) for gram, n in Counter(grams).items() if gram not in "<>"}
        scale = np.linalg.norm(1 + np.log(list(counts.values()))) / (np.linalg.norm(list(chars.values())) or 1)
        assert features == pytest.approx(dict(counts) | {name: scale * value for name, value in chars.items()}, 1e-5)


@pytest.mark.parametrize("flags", [{"values": "binary"}, {"values": "log"}, {"values": "log", "normalize": "l2"}])
def test_characters_weigh_as_much_as_words(flags):
    row = {"t": "the card and the other card were not delivered", "price": 50.0}
    features = read(RowSource([(row, "x")]), text="t", chars="3-5", **flags).features[0]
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
            "spelling": st.sampled_from([1, 2]),
        }
    ),
)
def test_one_text_gives_the_readers_row(text, flags):
    keys, values = TextFeatures.of(Recipe(text="t", columns=[("t", "text")], **flags))(text)
    expected = {key_of(name): value for name, value in features_of([text, "x"], **flags)[0].items()}
    assert dict(zip(keys.tolist(), values.tolist(), strict=True)) == pytest.approx(expected, 1e-4)


def test_wordnet_has_its_known_number_of_features(shared_data):
    sources = expand_inputs([shared_data / "wordnet/train.tsv.gz"])
    batches = list(read_batches(sources[0], resolve_recipe(Recipe(text="text", ngrams=2), sources)))
    assert sum(batch.rows for batch in batches) == 74_000
    assert len(np.unique(np.concatenate([batch.keys[batch.columns] for batch in batches]))) == 558_215
