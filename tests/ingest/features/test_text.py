import re
import sys
import unicodedata
from collections import Counter

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ooc_ingest.features.recipe import Recipe
from ooc_ingest.features.text.words import words
from ooc_ingest.formats import expand_inputs, read_batches, resolve_recipe
from ooc_ingest.formats.memory.sources import RowSource
from tests.ingest.formats.tables.reading import read


def pythons_words(text):
    return re.findall(r"\w+", unicodedata.normalize("NFC", text).lower())


@given(st.lists(st.text() | st.text("aΣσİ_1 '\0\u0301ß漢𝐀"), min_size=1), st.integers(1, 4))
def test_ngrams_are_those_of_pythons_regex(texts, ngrams):
    result = read(RowSource([({"t": text}, "x") for text in texts]), text="t", ngrams=ngrams)
    for text, features in zip(texts, result.features, strict=True):
        found = pythons_words(text)
        grams = (found[i : i + n] for n in range(1, ngrams + 1) for i in range(len(found) - n + 1))
        assert features == Counter("t=" + " ".join(gram) for gram in grams)


def test_every_character_is_a_word_character_or_not_as_in_python():
    text = " ".join(chr(code) for code in range(1, sys.maxunicode + 1) if not 0xD800 <= code < 0xE000)
    terms = words([text], 1)
    assert terms.data[: terms.starts[terms.indptr[1]]].tobytes().decode().split(" ")[:-1] == pythons_words(text)


def test_wordnet_has_its_known_number_of_features(shared_data):
    sources = expand_inputs([shared_data / "wordnet/train.tsv.gz"])
    batches = list(read_batches(sources[0], resolve_recipe(Recipe(text="text", ngrams=2), sources)))
    assert sum(batch.rows for batch in batches) == 74_000
    assert len(np.unique(np.concatenate([batch.keys[batch.columns] for batch in batches]))) == 558_215
