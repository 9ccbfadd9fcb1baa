import pytest

from ooc_ingest.base.errors import UsageError
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.formats import expand_inputs, resolve_recipe
from ooc_ingest.formats.detect import detect_format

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
            recipe = Recipe(encoding="euc-jp" if "crfpp" in source.name else None)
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
