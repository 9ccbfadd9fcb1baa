"""However a file was saved, and wherever a read ends, the rows are those of the clean file."""

import codecs
import gzip
import unicodedata

import pytest

from ooc_ingest.base.errors import DataError
from ooc_ingest.formats import expand_inputs, split_source
from ooc_ingest.formats.decoding import read_text
from tests.ingest.formats.tables.reading import read, save

TEMPLATE = "# mots\nU€é:%x[0,0]/%X[-1,1]\nB:%x[0,1]\nB\n"
CLEAN = {
    "conll": "Zoë N B\nrêve V O\n\n# # O\ncafé N B\n\nà P O\n",
    "csv": 'label,title,price,land\nété,"Café, ""noir""\nà Paris",1.5,NA\nhiver,thé,1200,Côte\n',
    "jsonl": '{"label": "été", "title": "Café noir", "price": 1.5}\n{"label": "hiver", "land": "Côte"}\n',
}
CLEAN["tsv"] = 'label\ttitle\tprice\tland\nété\t"Café, ""noir""\nà Paris"\t1.5\tNA\nhiver\tthé\t1200\tCôte\n'
CLEAN["json"] = "[\n" + CLEAN["jsonl"].replace("}\n{", "},\n{") + "]\n"
CLEAN["r"] = '"label" "title" "price"\n"1" "été" "Café, \\"noir\\"" 1.5\n"2" "hiver" "thé" 1200\n'
CLEAN["headerless"] = "été\tCafé noir\t1.5\nhiver\tthé\t1200\n"
CLEAN["lists"] = "label,title\n\"['été', 'hiver']\",Café\n[],thé\n"
CLEAN["tokens"] = '{"tokens": ["Zoë", "rêve"], "tags": ["B", "O"]}\n{"tokens": ["à"], "tags": ["O"]}\n'
FLAGS = {"conll": {"template": TEMPLATE}} | {name: {"text": "title"} for name in CLEAN if name != "conll"}
FLAGS |= {"headerless": {"text": "title", "columns": "label,title,price"}, "tokens": {"sequences": True}}
WAYS = {
    "mark": lambda text: codecs.BOM_UTF8 + text.encode(),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16-be": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "no last newline": lambda text: text.rstrip("\n"),
    "empty lines around": lambda text: f"\n \n{text}\n\n",
    "trailing spaces": lambda text: text.replace("\n", " \n"),
    "decomposed": lambda text: unicodedata.normalize("NFD", text),
    "gzip": lambda text: gzip.compress(text.encode()),
}


def content(tmp_path, kind, saved, **more):
    return read(save(tmp_path, saved), **FLAGS[kind], **more).content


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("kind", CLEAN)
def test_any_text_file(tmp_path, kind, way):
    assert content(tmp_path, kind, WAYS[way](CLEAN[kind])) == content(tmp_path, kind, CLEAN[kind])


@pytest.mark.parametrize("way", WAYS)
def test_a_template_file(tmp_path, way):
    template = read_text(save(tmp_path, WAYS[way](TEMPLATE), "template"))
    assert read(save(tmp_path, CLEAN["conll"]), template=template).content == content(tmp_path, "conll", CLEAN["conll"])


@pytest.mark.parametrize("kind", CLEAN)
def test_a_legacy_code_page_is_named_not_guessed(tmp_path, kind):
    saved = CLEAN[kind].encode("cp1252")
    assert content(tmp_path, kind, saved, encoding="cp1252") == content(tmp_path, kind, CLEAN[kind])
    with pytest.raises(DataError, match="--encoding"):
        content(tmp_path, kind, saved)


@pytest.mark.parametrize(
    ("old", "new"), [(" ", "\t"), (" ", "   "), (" ", " \t"), ("\n", "\n  "), ("\n\n", "\n\t\n\n")]
)
def test_conll_spacing(tmp_path, old, new):
    assert content(tmp_path, "conll", CLEAN["conll"].replace(old, new)) == content(tmp_path, "conll", CLEAN["conll"])


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN["tsv"],
        "Price list, by title\nExported 1/2/2024,,,\n,,,\n" + CLEAN["csv"],
        'sep=;\nlabel;title;price;land\nété;"Café, ""noir""\nà Paris";1,5;NA\n;;;\nhiver;thé;1.200;Côte\n',
        CLEAN["csv"].replace("label,title", "LABEL, Title "),
        CLEAN["csv"].replace("land\n", "land,,\n").replace("NA\n", "NA,,\n"),
        CLEAN["csv"].replace("hiver", "label,title,price,land\nhiver"),
        CLEAN["csv"].replace(',"Café', ', "Café').replace('Paris",', 'Paris" , '),
        '"land","price","title","label"\n"NA","1.5","Café, ""noir"" à Paris","été"\n"Côte","1,200","thé","hiver"\n',
    ],
    ids=["tabs", "title", "semicolons", "header case", "trailing commas", "header again", "padding", "all quoted"],
)
def test_spreadsheet_habits(tmp_path, saved):
    assert content(tmp_path, "csv", saved) == content(tmp_path, "csv", CLEAN["csv"])


@pytest.mark.parametrize("kind", CLEAN)
def test_a_read_may_end_anywhere(tmp_path, kind):
    path = save(tmp_path, CLEAN[kind].replace("\n", "\r\n"))
    whole = read(path, reading={"echo": True}, **FLAGS[kind])
    for size in range(1, path.stat().st_size + 1):
        assert read(path, reading={"echo": True, "batch_nonzeros": size}, **FLAGS[kind]) == whole


@pytest.mark.parametrize("kind", ["conll", "jsonl", "csv"])
def test_byte_ranges_add_up_to_the_file(tmp_path, kind):
    text = "A title\nlabel,title\n" + "a,b c\nd,e\n" * 200 if kind == "csv" else (CLEAN[kind] + "\n") * 100
    whole = read(save(tmp_path, text), **FLAGS[kind])
    (source,) = expand_inputs([tmp_path / "data"])
    parts = [read(source, whole.recipe, {"byte_range": part}) for part in split_source(source, whole.recipe, 500)]
    assert len(parts) > 1
    assert [row for part in parts for row in zip(part.lines, part.features, strict=True)] == list(
        zip(whole.lines, whole.features, strict=True)
    )
