import unicodedata
from dataclasses import replace
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ooc_ingest.base.errors import DataError, UsageError
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.formats import Reading, expand_inputs, read_batches, resolve_recipe
from tests.ingest.formats.lines.reading import plain


def batches_of(save, text, training="1 a O\n2 b O\n3 c B-X\n\n", format="text", **options):
    sources = expand_inputs(save(text))
    recipe = resolve_recipe(replace(resolve_recipe(Recipe(), expand_inputs(save(training))), format=format), sources)
    return list(read_batches(sources[0], recipe, Reading(labels_required=False, echo=True, **options)))


def tokens_of(batches):
    """For each line, the text that each token's offsets point to."""
    return [
        [batch.sentences[number][start:stop] for start, stop in batch.token_spans[first:last]]
        for batch in batches
        for number, (first, last) in enumerate(pairwise(batch.sequence_indptr))
    ]


@pytest.mark.parametrize(
    ("text", "tokens"),
    [
        ("Dr. O'Neil didn't pay Ada’s $1,200.50...", "Dr. O'Neil did n't pay Ada ’s $ 1,200.50 ..."),
        ("(the U.S.), AT&T's e-mail: a.b@c.org.", "( the U.S. ) , AT&T 's e-mail : a.b@c.org ."),
        ("@ann #fun👍🏽 https://a.org/x?y=1, ok", "@ann #fun 👍🏽 https://a.org/x?y=1 , ok"),
        ("  Zoe\u0308 हिन्दी。新iPhone", "Zoe\u0308 हिन्दी 。 新 iPhone"),
    ],
)
def test_tokens_have_the_features_of_a_conll_file(save, text, tokens):
    batches = batches_of(save, text)
    assert tokens_of(batches) == [tokens.split()]
    assert plain(batches) == plain(batches_of(save, tokens.replace(" ", "\n"), format="conll"))
    assert batches[0].text[0] == unicodedata.normalize("NFC", tokens.split()[0])


@given(st.text("ab1n't.-@ \t\n\n\u0301\u200d\u2028中😀", max_size=40), st.sampled_from([1, 200, 1 << 19]))
def test_every_character_is_in_one_token_and_every_line_is_a_sequence(save, text, size):
    lines = f"{text}.".split("\n")
    found = tokens_of(batches_of(save, "\n".join(lines), batch_nonzeros=size))
    assert ["".join(tokens) for tokens in found] == ["".join(line.split()) for line in lines]


def test_what_it_cannot_serve(save):
    for training in ("a N O\nb V B-X\n\n", "A\tw=a\n\n"):
        with pytest.raises(UsageError, match="gives only words"):
            batches_of(save, "a b", training)
    with pytest.raises(DataError, match="line 2: the line is over the limit"):
        batches_of(save, "a\n" + "." + "!" * 200_000, memory=256 << 20)


def test_a_model_of_texts_takes_each_line_as_one(save):
    (batch,) = batches_of(save, "b, c\nb\n", training="__label__a b\n")
    assert batch.rows == 2
