import json
import math
import random
import re
import string
from collections import Counter
from itertools import accumulate, pairwise, product

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ooc.cli import ingest, inspect, train
from ooc_ingest.base.batch import Strings
from ooc_ingest.base.errors import DataError
from ooc_ingest.features.template.syntax import parse_template
from ooc_ingest.features.template.views import apply_view
from tests.ingest.formats.tables.reading import read, save

SENTENCE = "He PRP B-NP\nreckons VBZ B-VP\nÉmile-2 NNP B-NP\n"
CLASSES = {"a": "a-zA-ZéÉ", "d": "0-9", "l": "a-zé", "u": "A-ZÉ", "w": "a-zA-Z0-9éÉ", "s": " "}
CLASSES["p"] = re.escape(string.punctuation)


def python_regex(wapiti):
    """Wapiti's `*` is lazy. Right for the letters in CLASSES."""

    def translated(match):
        if match[1] and match[1].lower() in CLASSES:
            return f"[{'^' * match[1].isupper()}{CLASSES[match[1].lower()]}]"
        return re.escape(match[1]) if match[1] else "*?"

    return re.compile(re.sub(r"\\(.)|\*", translated, wapiti))


def expanded(template, sequence):
    """The features of each item, by plain substitution."""

    def substitute(match, item):
        command, row = match[1], item + int(match[2])
        beyond = row if row < 0 else row - len(sequence) + 1
        token = sequence[row][int(match[3])] if 0 <= row < len(sequence) else f"_{'x' if match[4] else 'B'}{beyond:+}"
        if match[4]:
            found = python_regex(match[4]).search(token)
            token = str(bool(found)).lower() if command in "tT" else found[0] if found else ""
        return token.lower() if command.isupper() else token

    for item in range(len(sequence)):
        features = Counter()
        for line in filter(None, template.split("\n")):
            name = re.sub(r'%(.)\[ *(-?\d+),(\d+)(?:,"(.*?)")?\]', lambda match, at=item: substitute(match, at), line)
            if line[0] in "Uu*":
                features[name] += 1
            if line[0] in "Bb*" and "%" in line and item:
                features["pair", name] += 1
        yield dict(features)


atoms = st.sampled_from([*"ab.é", *(f"\\{name}" for name in "adlupwADLUPW.*")])
regexes = st.builds(
    lambda start, body, end: start + "".join(map("".join, body)) + end,
    st.sampled_from(["", "^"]),
    st.lists(st.tuples(atoms, st.sampled_from(["", "?", "*"])), min_size=1, max_size=4),
    st.sampled_from(["", "$"]),
)
tokens = st.text("abAéÉ1.*_", min_size=1, max_size=6)
macros = st.one_of(
    st.builds("%{}[{},{}]".format, st.sampled_from("xX"), st.integers(-4, 4), st.integers(0, 1)),
    st.builds('%{}[{},{},"{}"]'.format, st.sampled_from("tmM"), st.integers(-4, 4), st.integers(0, 1), regexes),
)
lines = st.builds(lambda kind, parts: kind + "/".join(parts), st.sampled_from("UuBb*"), st.lists(macros, max_size=3))


@given(st.lists(lines, min_size=1), st.lists(st.lists(st.tuples(tokens, tokens), min_size=1), min_size=1, max_size=4))
def test_expansion_is_plain_substitution(tmp_path_factory, template_lines, sequences):
    template = "\n".join(template_lines)
    text = "\n".join("".join(f"{word} {tag} O\n" for word, tag in sequence) for sequence in sequences)
    result = read(save(tmp_path_factory.mktemp("conll"), text), template=template)
    assert result.features == [item for sequence in sequences for item in expanded(template, sequence)]
    assert result.lengths == list(map(len, sequences))


@settings(max_examples=300)
@given(regexes, st.lists(tokens, min_size=5, max_size=20))
def test_a_match_is_pythons(regex, words):
    ((_, macro),) = parse_template(f'U%m[0,0,"{regex}"]').macros()
    found = apply_view(macro.view, Strings.of(words))
    assert [found[i] for i in range(len(words))] == [(python_regex(regex).search(word) or [""])[0] for word in words]


def test_a_regex_that_would_backtrack_for_ever_ends(tmp_path):
    result = read(save(tmp_path, "a" * 100_000 + " O\n"), template='U%t[0,0,"' + ".*" * 20 + 'b"]')
    assert result.features == [{"Ufalse": 1}]


def test_shapes_absolute_rows_and_comments(tmp_path):
    template = "# words\nU1:%s[0,0] # shape\nU2:%x[@1,1]#%x[@-1,1]\nU3:%x[@9,0]\n"
    assert read(save(tmp_path, SENTENCE), template=template).features == [
        {f"U1:{shape}": 1, "U2:PRP#NNP": 1, "U3:_B+6": 1} for shape in ("Xx", "x", "Xx-d")
    ]


@pytest.mark.parametrize(
    ("template", "transitions"),
    [("U:%x[0,0]", False), ("B:%x[0,0]", False), ("U\nB", True), ("*", True), ("b # %", True)],
)
def test_label_pairs_only_if_the_template_asks(tmp_path, template, transitions):
    assert read(save(tmp_path, SENTENCE), template=template).recipe.transitions == transitions


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("U:%x[0,2]", "line 2: column 2 is the label"),
        ('B:%t[-1,2,"B"]', "line 2: column 2 is the label"),
        ("U:%x[0,3]", "line 2: column 3 is not in"),
        ("X:%x[0,0]", "line 2: .* doesn't start with U, B or"),
        ("U:%x[0]", "line 2: .* is not a macro"),
        ("U:%y[0,0]", "is not a macro"),
        ("U:%t[0,0]", "%t and %m end with"),
        ('U:%m[0,0,"a**"]', "has nothing to repeat"),
        ("U:%x[*1,0]", "indirect rows"),
        ("U:%x[101,0]", "reaches too far"),
        ("", "has no features"),
    ],
)
def test_a_bad_template_is_refused(tmp_path, line, message):
    with pytest.raises(DataError, match=message):
        read(save(tmp_path, SENTENCE), template=f"# first\n{line}\n")


def test_the_builtin_template_reads_every_column_but_the_label(tmp_path):
    result = read(save(tmp_path, SENTENCE), format="conll")
    wanted = {"U:word[0]=émile-2", "U:prefix2=ém", "U:suffix3=e-2", "U:shape[0]=Xx-d", "U:column1[-1,0]=VBZ/NNP"}
    assert wanted <= set(result.features[2])
    assert result.recipe.transitions
    assert read(save(tmp_path, SENTENCE.replace("B-", "I-")), format="conll").features == result.features


@pytest.mark.parametrize(
    ("data", "template", "encoding"),
    [
        ("crfpp/seg/train.data", "crfpp/seg/template", "utf-8"),
        ("crfpp/seg/test.data", "crfpp/seg/template", "utf-8"),
        ("crfpp/JapaneseNE/train.data", "crfpp/JapaneseNE/template", "euc-jp"),
        ("wapiti/train.txt", "wapiti/pattern.txt", "utf-8"),
        ("conlleval-sample/output.txt", "wapiti/chpattern.txt", "utf-8"),
    ],
)
def test_the_formats_own_samples(shared_data, data, template, encoding):
    data, template = shared_data / "formats" / data, (shared_data / "formats" / template).read_text()
    blocks = re.split(r"\n[ \t]*\n", data.read_text(encoding).strip("\n"))
    sequences = [[re.findall(r"[^ \t]+", line) for line in block.split("\n")] for block in blocks]
    result = read(data, template=template, encoding=encoding)
    assert result.features == [item for sequence in sequences for item in expanded(template, sequence)]
    assert result.labels == [item[-1:] for sequence in sequences for item in sequence]


def test_trained_weights_on_label_pairs_give_the_objective_by_listing_every_path(tmp_path, capsys):
    template, chance = "*:%x[0,0]\nB1:%x[-1,0]\nB", random.Random(0)
    words = [chance.choices("abc", k=chance.randint(1, 4)) for _ in range(40)]
    tags = [["XYZ"[turns % 3] for turns in accumulate(word != "a" for word in row)] for row in words]
    data = "\n".join("".join(map("{} {}\n".format, *pair)) for pair in zip(words, tags, strict=True))
    store, model = str(tmp_path / "store"), str(tmp_path / "model")
    ingest.main(
        [str(save(tmp_path, data)), "-o", store, "--template", str(save(tmp_path, template, "template")), "--quiet"]
    )
    capsys.readouterr()
    train.main([store, "-o", model, "--l1", "0.1", "--json"])
    reported = json.loads(capsys.readouterr().out)["objective"]
    inspect.main([model, "--weights"])
    lines = map(json.loads, capsys.readouterr().out.splitlines())
    weights = Counter({(line.get("feature"), line.get("previous"), line["label"]): line["weight"] for line in lines})
    assert any(feature and previous for feature, previous, _ in weights)

    def score(items, path):
        total = sum(weights[None, previous, tag] for previous, tag in pairwise(path))
        for item, previous, tag in zip(items, [None, *path], path, strict=False):
            total += sum(
                weights[(name, None, tag) if isinstance(name, str) else (name[1], previous, tag)] for name in item
            )
        return total

    objective = 0.1 * sum(map(abs, weights.values()))
    for row, truth in zip(words, tags, strict=True):
        items = list(expanded(template, [[word] for word in row]))
        objective += math.log(sum(math.exp(score(items, path)) for path in product("XYZ", repeat=len(row))))
        objective -= score(items, truth)
    assert objective == pytest.approx(reported, rel=1e-5)
