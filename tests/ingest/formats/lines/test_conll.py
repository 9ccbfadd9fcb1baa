import numpy as np
import pytest

from ooc_ingest.base.errors import DataError, UsageError
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.formats import describe_input, expand_inputs, read_batches, resolve_recipe
from tests.ingest.formats.tables.reading import PREDICTING, read, save

WORD = "U:%x[0,0]\nB"
UNIVERSAL = """\
# newdoc
# sent_id = 1
# a remark of just ten words stands on this line
1-2\tvámonos\t_\t_\t_\t_\t_\t_\t_\t_
1\tvamos\tir\tVERB\tv\tMood=Imp\t0\troot\t_\t_
2\tnos\tnosotros\tPRON\tp\t_\t1\tobj\t_\tSpaceAfter=No
2.1\tvamos\tir\tVERB\t_\t_\t_\t_\t1:conj\t_
3\t10 000\t10 000\tNUM\tz\t_\t1\tobl\t_\t_

# text = #
1\t#\t#\tSYM\tf\t_\t0\troot\t_\t_
"""


def words(result):
    return [name.removeprefix("U:") for row in result.features for name in row]


def test_document_starts_and_comments_are_no_tokens_but_a_hash_is(tmp_path):
    text = "-DOCSTART- -X- -X- O\n\n# sent_id = 1\n# a remark\n# # I O\n#tag N I O\n-DOCSTART-\n-D N I O\n# = I O\n"
    result = read(save(tmp_path, text), template=WORD)
    assert (words(result), result.lengths, result.lines) == (["#", "#tag", "-D", "#"], [2, 2], [5, 6, 8, 9])


@pytest.mark.parametrize(
    ("label", "labels"), [(None, "VERB PRON NUM SYM"), ("deprel", "root obj obl root"), ("4", "v p z f")]
)
def test_conll_u(tmp_path, label, labels):
    result = read(save(tmp_path, UNIVERSAL), label=label)
    assert (result.labels, result.lengths) == ([[name] for name in labels.split()], [3, 1])
    assert "U:form[0]=10 000" in result.features[2]
    blank = UNIVERSAL.replace("VERB", "_").replace("root", "_").replace("ir", "_")
    assert read(save(tmp_path, blank), result.recipe, PREDICTING).features == result.features


def test_a_label_in_the_first_column(tmp_path):
    result = read(save(tmp_path, "X a\nY b\n"), template="U:%x[0,1]", label="0")
    assert (words(result), result.labels) == (["a", "b"], [["X"], ["Y"]])
    assert words(read(save(tmp_path, "c\n"), result.recipe, PREDICTING)) == ["c"]
    with pytest.raises(UsageError, match="from 0 to 1"):
        read(save(tmp_path, "X a\n"), template=WORD, label="tag")


def test_prediction_takes_input_with_or_without_labels_and_echoes_it(tmp_path):
    trained = read(save(tmp_path, "a N X\nb V Y\n"), template="U:%x[0,0]/%x[0,1]")
    for text in ("a N X\nb V Y\n", "a\tN \nb  V\n", "a N X X\nb V Y X\n"):
        result = read(save(tmp_path, text), trained.recipe, PREDICTING)
        assert result.features == trained.features
        assert result.echo == [line.rstrip() for line in text.splitlines()]
    with pytest.raises(DataError, match="line 1: there are 1 columns"):
        read(save(tmp_path, "a\n"), trained.recipe, PREDICTING)
    with pytest.raises(DataError, match="with the label"):
        read(save(tmp_path, "a N\n"), trained.recipe)


@pytest.mark.parametrize("bad", ["c N", "c d N X", "# N"])
def test_a_ragged_line_is_named_and_skipping_drops_its_sequence(tmp_path, bad):
    path = save(tmp_path, f"a N X\n\nb N X\n{bad}\n{bad}\n\nd N Y\ne N Y\n")
    with pytest.raises(DataError, match=f"data, line 4: '{bad}' doesn't have the 3 columns of line 1"):
        read(path, template=WORD)
    result = read(path, template=WORD, reading={"skip_bad": 1})
    assert (words(result), result.lengths, len(result.skipped)) == (["a", "d", "e"], [1, 2], 1)


def test_limits(tmp_path):
    with pytest.raises(DataError, match="line 1: the sequence is longer than the limit"):
        read(save(tmp_path, "a X\n" * 9000), template="U:%x[0,0]\n" * 1000)
    text = "a X\n\n" + "b" * 100_000 + " X\n\nc X\n"
    result = read(save(tmp_path, text), template="U:" + "%x[0,0]" * 1000, reading={"skip_bad": 1})
    assert result.lines == [1, 5]
    assert "line 3: the sequence that starts here passes" in result.skipped[0]


def test_conll_2000_has_the_features_that_crfpp_finds(shared_data):
    sources = expand_inputs([shared_data / "conll2000/train.txt.gz"])
    recipe = resolve_recipe(Recipe(template=(shared_data / "conll2000/template").read_text()), sources)
    batches = list(read_batches(sources[0], recipe))
    assert sum(batch.rows for batch in batches) == 211_727
    assert len(np.unique(np.concatenate([batch.keys for batch in batches]))) == 338_551


def test_a_model_of_token_lists_takes_conll(tmp_path):
    lists = read(save(tmp_path, '{"tokens": ["Ann", "ran"], "tags": ["B", "O"]}'), sequences=True)
    assert read(save(tmp_path, "Ann B\nran O\n"), lists.recipe).content == lists.content


SENTENCES = [[("Ann", "B-PER"), ("saw", "O"), ("Lima", "B-LOC")], [("It", "O"), ("rained", "O"), (".", "O")]] * 2


def published(line, header=""):
    return header + "\n".join(
        "".join(line.format(word=word, tag=tag, n=n, s=s) + "\n" for n, (word, tag) in enumerate(sentence, 1))
        for s, sentence in enumerate(SENTENCES)
    )


@pytest.mark.parametrize(
    ("line", "header", "flags", "word", "tag"),
    [
        ("{n}\t{word}\t{tag}", "", {}, 1, 2),
        ("doc{s} {s}-{n} {word} {tag}", "", {}, 2, 3),
        ("{tag}\t{word}", "", {}, 1, 0),
        ("{tag} {word}", "", {"label": "0"}, 1, 0),
        ("{tag} {word}", "", {"format": "conll"}, 1, 0),
        ("{word}\t{tag}", "word\ttag\n", {}, 0, 1),
        ("{word}\t{tag}", "Our names\t\nMay\t2031\n\nToken\tNER\n", {}, 0, 1),
        ("{word} {tag}", "Wort Klasse\n", {}, 0, 1),
        ("{n}\t{tag}\t{word}", "id\tner_tags\ttokens\n\n", {}, 2, 1),
        ("{word}\t{tag}", "word\ttag\n", {"sequences": True, "text": "word", "label": "tag"}, 0, 1),
    ],
)
def test_as_tagging_files_are_published(tmp_path, line, header, flags, word, tag):
    clean = read(save(tmp_path, published("{word} {tag}")))
    result = read(save(tmp_path, published(line, header)), **flags)
    assert result.content == clean.content
    assert f"column {word} is the word, and column {tag} is the tag." in describe_input(result.recipe)
    for text in (published(line, header), published("{word}")):
        assert read(save(tmp_path, text), result.recipe, PREDICTING).features == clean.features


def test_quoted_cells_are_refused(tmp_path):
    with pytest.raises(DataError, match="has quotes around its cells"):
        read(save(tmp_path, published('"{word}"\t"{tag}"')))


def test_tags_of_any_spelling_may_come_first(tmp_path):
    text = "".join(f"noun w{number}\nverb v{number}\n\n" for number in range(40))
    assert read(save(tmp_path, text), format="conll").labels[:2] == [["noun"], ["verb"]]


@pytest.mark.parametrize(
    "text", ["Then we met Ann.\n", "We saw Ann\nShe saw us\n", "Ann\nran home\n", "我们见到了安。\n"]
)
def test_running_text_is_not_taken_for_tokens(tmp_path, text):
    recipe = read(save(tmp_path, published("{word} {tag}"))).recipe
    with pytest.raises(DataError, match="--format text"):
        read(save(tmp_path, text), recipe, PREDICTING)
