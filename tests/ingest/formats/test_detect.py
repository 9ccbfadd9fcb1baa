import gzip
import io
import pickle

import numpy as np
import pytest

from ooc_ingest.base.errors import DataError, UsageError
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.formats import expand_inputs, resolve_recipe
from ooc_ingest.formats.detect import detect_format
from tests.ingest.formats.lines.reading import row, rows_of

SAMPLES = {
    "libsvm": ["formats/svmlight/*", "small/*", "lshtc1/task*", "ocr/*", "news20/*", "bibtex/*"],
    "vw": ["formats/vw/*"],
    "conll": ["conll2000/*.gz", "formats/crfpp/*/*.data", "formats/wapiti/t*.txt", "formats/conlleval-sample/output*"],
    "csv": ["wordnet/*.gz"],
}


@pytest.mark.parametrize("expected", SAMPLES)
def test_samples(shared_data, expected):
    for pattern in SAMPLES[expected]:
        for source in expand_inputs(shared_data.glob(pattern)):
            recipe = Recipe(encoding="euc-jp" if "JapaneseNE" in source.name else None)
            assert detect_format(source, recipe) == expected, source.name


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 1:oops\n", "libsvm"),
        ("my data\n1 1:1\n2 1:1 # a|b\n", "libsvm"),
        ("1\n2\n3\n1 5:1\n", "libsvm"),
        ("1 tag|f a b\n", "vw"),
        ("A\tw=a|b\tp=c\nB\tw=b\tp=c\n", "crfsuite"),
        ("A\tthe\tx\nA\tcat\nB\tsat\ty\tz\n\nA\tdog\n", "crfsuite"),
        ("10:30 CD O\n| SYM O\n, , O\n\nThe DT B\n", "conll"),
        ("The\tB\ncat\tI\n\nA\tB\n", "conll"),
        ("# text = Hi\n1\tHi\thi\tINTJ\tUH\tA=b|C=d\t0\troot\t_\tSpaceAfter=No\n", "conll"),
        ("Export of May\n\nText;Label\nred shoe;a\n", "csv"),
        ("label,city,at\nok,Oslo,2031-01-02 10:30\nbad,Lima,2031-01-02 11:45:00\n", "csv"),
        ("Orders\n\nstate\tat\nok\t10:30\nbad\t11:45\n", "csv"),
        ("a,b\na,c 1:1\nb,c 2:1\nb 1:1\nc 1:1\n", "libsvm"),
        ("label|text\na|red shoe\n", "csv"),
        ("kind,size\na,1\nb,2\n", "csv"),
        ("kind\twords\na\tred shoe\nb\tblue\n", "csv"),
        ('\n{"label": "a", "text": "1 | 2:3"}\n', "jsonl"),
    ],
)
def test_small_files(save, text, expected):
    assert detect_format(expand_inputs(save(text))[0], Recipe()) == expected


@pytest.mark.parametrize("text", ["Dear reader,\nthis is a letter to you.\nBye\n", "B\tthe\nI\tcat\n\nB\tdog\n"])
def test_doubt_names_the_flag(save, text):
    with pytest.raises(UsageError, match=r"not clear.*--format"):
        resolve_recipe(Recipe(), expand_inputs(save(text)))


@pytest.mark.parametrize("flags", [{"template": "B"}, {"text": ["title"]}, {"ngrams": 2}, {"boundaries": True}])
def test_options_of_another_format(save, flags):
    with pytest.raises(UsageError, match=f"--{next(iter(flags))}"):
        resolve_recipe(Recipe(format="libsvm", **flags), expand_inputs(save("1 1:1")))


def test_a_settled_recipe_stays(save):
    sources = expand_inputs(save("A\tw=a\n"))
    recipe = resolve_recipe(Recipe(), sources)
    assert recipe == Recipe(format="crfsuite", sequences=True) == resolve_recipe(recipe, sources)


@pytest.mark.parametrize(
    "text",
    [
        "2.5e-01 1.5e+00 1.0e+00\n3.5e-01 0.5e+00 0.0e+00\n",
        "0.25 1.5 1\n0.35 0.5 0\n\n0.1 0.2 1\n",
        "3 4 1\n5 6 0\n\n",
        "w h kind\n5 7 big\n1 2 small\n\n",
        "red round apple\ngreen long bean\n",
        "Fruit\n\nred round apple\ngreen long bean\nred long pepper\n",
        "red round apple\r\r\ngreen long bean\r\r\n",
        "a fine film\tpos\nso dull\tneg\n\nwhat a bore\tneg\n",
        "ok,Oslo,02/01/2031 10:30\nbad,Lima,02/01/2031 11:45\n",
        "kind|words\na|red shoe\nb|blue hat\n",
        "1 age:3 size:2\n0 age:5 size:1\n",
    ],
)
def test_even_columns_are_no_evidence_of_sequences(save, text):
    with pytest.raises(UsageError, match=r"not clear.*--format"):
        resolve_recipe(Recipe(), expand_inputs(save(text)))


@pytest.mark.parametrize(
    ("text", "flags", "expected"),
    [
        ("Ann B-PER\nran O\n", {}, "conll"),
        ("the DT\ncat NN\n\n", {}, "conll"),
        ("the DT\ncat NN\n", {"sequences": True}, "conll"),
        ("kind\tat\na\t/find?q=1\nb\t/find?q=2\n", {}, "csv"),
        ("__label__a x\n", {"text": "title"}, "fasttext"),
        ("label\ttext\n__label__a\tx\n__label__b\ty\n", {}, "csv"),
        ('// export\n{"label": "a"}\n', {"text": "text"}, "jsonl"),
        ('[\n {\n  "label": "a"', {}, "json"),
        ('[{"label": "' + "a" * (17 << 20), {}, "json"),
        ("label w h\nbig 5 7\nsmall 1 2\n\n", {}, "csv"),
        ('"label" "text"\n"1" "a" "red hat"\n', {}, "csv"),
        ("[id],label\n1,a\n", {}, "csv"),
        ("a\tb c\n", {"column_names": "label,text"}, "csv"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_evidence(save, text, flags, expected):
    assert detect_format(expand_inputs(save(text))[0], Recipe(**flags)) == expected


def written(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


@pytest.mark.parametrize("flags", [{}, {"text": "text"}])
@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("% by Weka\n@RELATION r\n\n@ATTRIBUTE a numeric\n@DATA\n1\n", "ARFF.*CSVSaver"),
        ("%%MatrixMarket matrix coordinate real general\n1 1 1\n1 1 2\n".encode("utf-16"), "Matrix Market.*mmread"),
        ('<?xml version="1.0"?>\n<rows/>', "XML"),
        (written(lambda file: np.save(file, np.ones(2))), r"\.npy.*dump_svmlight_file"),
        (written(lambda file: np.savez(file, a=np.ones(2))), r"\.npz.*dump_svmlight_file"),
        (b"ARROW1\0\0\xff\xff\xff\xff", "Feather.*to_parquet"),
        (gzip.compress(pickle.dumps([1])), "pickle"),
        (b"SQLite format 3\0\x10\0", "SQLite.*-csv"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_other_formats_are_named(save, content, message, flags):
    with pytest.raises(DataError, match=message):
        resolve_recipe(Recipe(**flags), expand_inputs(save(content)))


@pytest.mark.parametrize("format", ["auto", "libsvm"])
def test_the_advice_for_named_features_gives_rows(save, format):
    with pytest.raises((UsageError, DataError), match=r"put ` \|` after each .*label, and use --format vw"):
        rows_of(save("a age:3\nb size:2\n"), format=format)
    assert rows_of(save("a | age:3\nb | size:2\n"), format="vw") == [row("a", {"age": 3}), row("b", {"size": 2})]
