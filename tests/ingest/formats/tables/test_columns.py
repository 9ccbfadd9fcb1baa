"""One value is one feature, whatever wrote it, and each column has its right use."""

import json
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from ooc_ingest.base.errors import DataError, UsageError
from ooc_ingest.features.labels import normal_label
from ooc_ingest.formats import Reading, expand_inputs
from ooc_ingest.formats.tables import json as json_reader
from tests.ingest.formats.tables.reading import PREDICTING, day, read, save
from tests.ingest.formats.tables.writers import FILES, TABLES

FRAME = pd.DataFrame(
    {
        "label": [True, False, True],
        "note": ["Fresh bread", None, "bread again"],
        "shop": [3, None, 12],
        "price": [2.5, 4, None],
        "new": [True, False, False],
        "day": pd.to_datetime(["2023-05-06", "2023-05-07", None]),
        "at": pd.to_datetime(["2023-05-06 10:30:00.250", "2023-05-07 00:00:00.000", "2023-05-07 08:00:00.000"]),
        "tags": [["x", "y z"], [], ["x"]],
        "v": [[0.5, 2.0], [0.0, 1.0], [3.0, 0.0]],
    }
)
FLAGS = {"text": "note", "category": ["shop", "day", "at"]}
FEATURES = [
    {"note=fresh": 1, "note=bread": 1, "shop=3": 1, "price": 2.5, "new=true": 1, "day=2023-05-06": 1}
    | {"at=2023-05-06 10:30:00.25": 1, "tags=x": 1, "tags=y z": 1, "v.0": 0.5, "v.1": 2},
    {"price": 4, "new=false": 1, "day=2023-05-07": 1, "at=2023-05-07": 1, "v.1": 1},
    {
        "note=bread": 1,
        "note=again": 1,
        "shop=12": 1,
        "new=false": 1,
        "at=2023-05-07 08:00:00": 1,
        "tags=x": 1,
        "v.0": 3,
    },
]


@pytest.mark.parametrize("trained_on", FILES)
def test_one_frame_gives_the_same_rows_however_it_was_saved(tmp_path, trained_on):
    result = read(FILES[trained_on](tmp_path, FRAME), **FLAGS)
    assert (result.features, result.labels, result.warnings) == (FEATURES, [["true"], ["false"], ["true"]], [])
    for write in TABLES.values():
        assert read(write(tmp_path, FRAME), result.recipe).content == result.content


def test_a_moment_has_one_spelling():
    spellings = (
        "2023-05-06T22:30Z",
        "2023-05-07 00:30:00+02:00",
        "2023-05-06 17:00:00.000000-0530",
        "2023-05-06 22:30:00 UTC",
    )
    assert set(map(normal_label, spellings)) == {"2023-05-06 22:30:00"}
    assert normal_label("0001-01-01T00:00+01:00") == "0001-01-01T00:00+01:00"
    assert normal_label("08:15:00.000") == "08:15:00"


def test_zones_decimals_and_pandas_milliseconds(tmp_path):
    frame = pd.DataFrame(
        {"label": ["a"], "at": [pd.Timestamp("2023-05-07 00:30", tz="Europe/Oslo")], "k": [Decimal("3.00")]}
    )
    results = [read(FILES[kind](tmp_path, frame), category=["k", "at"]) for kind in ("csv", "jsonl", "parquet")]
    assert [result.features for result in results] == [[{"at=2023-05-06 22:30:00": 1, "k=3": 1}]] * 3
    assert (
        read(save(tmp_path, '{"label":"a","at":1683412200000,"k":3}'), results[0].recipe).features
        == results[0].features
    )


@pytest.mark.parametrize("kind", FILES)
def test_a_time_gives_its_parts(tmp_path, kind):
    frame = pd.DataFrame({"label": "a", "at": pd.to_datetime(["1969-12-31 23:30", "2024-02-29 00:00", None])})
    result = read(FILES[kind](tmp_path, frame))
    features = [day("at", 1969, 12, 31, "Wednesday") | {"at=hour 23": 1}, day("at", 2024, 2, 29, "Thursday"), {}]
    assert result.features == read(TABLES["pandas"](tmp_path, frame), result.recipe).features == features
    later = save(tmp_path, "label,at\na,1970-01-01T01:30+02:00\na,1709164800000\na,soon\n")
    assert read(later, result.recipe).features == [*features[:2], {"at=soon": 1}]


@pytest.mark.parametrize("written", ["%d/%m/%Y", "%m/%d/%Y %I:%M %p", "%d.%m.%Y", "%Y/%m/%d", "%d %b %Y"])
def test_the_first_inputs_order_of_day_and_month_holds_for_later_rows(tmp_path, written):
    first, later = (f"label,at\na,{pd.Timestamp(2024, 3, number):{written}}\n" for number in (25, 4))
    result = read(save(tmp_path, later + "a,2024-03-04\n"), read(save(tmp_path, first, "first")).recipe)
    assert (result.features, result.warnings) == ([day("at", 2024, 3, 4, "Monday")] * 2, [])


def test_dates_whose_day_and_month_may_swap_stay_categories(tmp_path):
    assert read(save(tmp_path, "label,at\na,04/03/2024\n")).features == [{"at=04/03/2024": 1}]


def test_dates_in_another_spelling_get_a_warning(tmp_path):
    recipe = read(save(tmp_path, "label,day\na,2023-05-06\n")).recipe
    for reading in ({}, PREDICTING):
        assert "'06/05/2023'" in read(save(tmp_path, "label,day\na,06/05/2023\n"), recipe, reading).warnings[0]


def test_strings_that_spell_a_number_twice_are_codes(tmp_path):
    path = FILES["jsonl"](tmp_path, pd.DataFrame({"label": "a", "k": ["493", "493.0", "493.01"]}))
    assert read(path).features == [{"k=493": 1}, {"k=493.0": 1}, {"k=493.01": 1}]


def test_categories_that_are_codes_stay_as_written(tmp_path):
    result = read(save(tmp_path, "label,code,size\na,493,3.0\na,493.0,4.0\na,493.01,4.5\n"), category=["code", "size"])
    assert [sorted(row) for row in result.features] == [
        ["code=493", "size=3"],
        ["code=493.0", "size=4"],
        ["code=493.01", "size=4.5"],
    ]


@pytest.mark.parametrize("kind", ["csv", "jsonl", "parquet"])
def test_the_folders_of_a_partitioned_table_are_columns(tmp_path, kind):
    for folders in ("label=a/town=New%20York/year=2023", "label=b/town=__HIVE_DEFAULT_PARTITION__/year=2024"):
        (folder := tmp_path / "run=7" / folders).mkdir(parents=True)
        path = FILES[kind](folder, pd.DataFrame({"n": [5]}))
    result = read(tmp_path / "run=7", label="label")
    assert result.features == [{"n": 5, "town=New York": 1, "year=2023": 1}, {"n": 5, "year=2024": 1}]
    assert result.labels == [["a"], ["b"]]
    assert read(path, result.recipe).content == (result.features[1:], [["b"]], [1], [])


def test_sparks_vectors(tmp_path):
    vectors = [
        {"type": 0, "size": 9, "indices": [2, 7], "values": [0.5, 3.0]},
        {"type": 1, "size": None, "indices": None, "values": [4.0, 0.0, 1.0]},
        {"type": 0, "size": 9, "indices": [], "values": []},
    ]
    frame = pd.DataFrame({"label": ["a"] * 3, "x": vectors})
    printed = save(tmp_path, 'label,x\na,"(9,[2,7],[0.5,3.0])"\na,"[4.0,0.0,1.0]"\na,"(9,[],[])"\n')
    for source in (printed, *(write(tmp_path, frame) for write in TABLES.values())):
        assert read(source).features == [{"x.2": 0.5, "x.7": 3}, {"x.0": 4, "x.2": 1}, {}]


def test_an_index_that_pandas_saved_is_no_feature(tmp_path):
    frame, path = pd.DataFrame({"label": ["a", "b", "a"], "n": [5, 5, 6]}, index=[40, 7, 19]), tmp_path / "data"
    twice = frame.reset_index(names="Unnamed: 0").reset_index(names="Unnamed: 0.1")
    ways = [
        lambda: twice.to_csv(path),
        lambda: twice.to_excel(path, engine="openpyxl"),
        lambda: frame.reset_index().reset_index().to_json(path, orient="records", lines=True),
        lambda: frame.reset_index().to_parquet(path),
        lambda: frame.rename_axis("order").to_parquet(path),
        lambda: frame.set_index([[1, 2, 3]], append=True).to_csv(path),
    ]
    for write in ways:
        write()
        assert read(path).features == [{"n": 5}, {"n": 5}, {"n": 6}]
    frame.rename_axis("order").to_parquet(path)
    assert read(path, category="order").features[0] == {"n": 5, "order=40": 1}
    assert read(save(tmp_path, "label,index\na,1.33\nb,1.5\n")).features == [{"index": 1.33}, {"index": 1.5}]


def test_a_date_that_python_cannot_hold_is_no_damage(tmp_path):
    far = pa.array([0, 400_000_000_000], pa.timestamp("s"))
    farther = pa.array([0, 2**62], pa.timestamp("ms"))
    columns = {"label": ["a", "b"], "top": farther, "in": pa.StructArray.from_arrays([far], ["t"])}
    pq.write_table(pa.table(columns), tmp_path / "data")
    first, second = read(tmp_path / "data", category=["top", "in.t"]).features
    assert first == {"top=1970-01-01": 1, "in.t=1970-01-01": 1} and len(second) == 2 and first.keys().isdisjoint(second)


TOKENS = pd.DataFrame(
    {"id": ["k1", "k2"], "tokens": [["Ana", "sings", "."], ["Oslo"]], "pos": [[4, 9, 1], [4]], "ner": [[1, 0, 0], [5]]}
)


@pytest.mark.parametrize("kind", TABLES)
@pytest.mark.parametrize("template", [None, "U:%x[-1,0]/%x[0,1]\nB\n"])
def test_lists_of_tokens_and_tags_are_their_conll_file(tmp_path, kind, template):
    conll = read(save(tmp_path, "Ana 4 1\nsings 9 0\n. 1 0\n\nOslo 4 5\n"), format="conll", template=template)
    flags = {"sequences": True, "text": "tokens", "label": "ner", "category": "pos", "template": template}
    result = read(TABLES[kind](tmp_path, TOKENS), reading={"batch_nonzeros": 50}, **flags)
    assert result.content == conll.content
    later = read(TABLES[kind](tmp_path, TOKENS.drop(columns="ner")), result.recipe, PREDICTING | {"id": "id"})
    assert (later.features, later.lengths, later.ids) == (conll.features, [3, 1], ["k1", "k1", "k1", "k2"])
    with pytest.raises(UsageError, match=r"tagging data. Give --sequences --text 'tokens'"):
        read(TABLES[kind](tmp_path, TOKENS), label="ner")


@pytest.mark.parametrize("kind", TABLES)
@pytest.mark.parametrize("names", [[1, 1, 1, 2, 3, 3], ["s1", None, None, "s2", "s3", None]])
def test_a_token_a_row(tmp_path, kind, names):
    conll = read(save(tmp_path, "Ana B\nsings O\n. O\n\nOslo B\n\nso O\nfar O\n"), format="conll")
    frame = pd.DataFrame({"sentence": names, "Word": ["Ana", "sings", ".", "Oslo", "so", "far"], "Tag": list("BOOBOO")})
    source = TABLES[kind](tmp_path, frame)
    with pytest.raises(UsageError, match=r"each row has one token.*--sequence-by"):
        read(source, format="auto", sequences=True, text="Word", label="Tag")
    for size in (1, 1 << 19):
        result = read(source, sequence_by="sentence", reading={"batch_nonzeros": size})
        assert result.content == conll.content and len(set(result.lines)) == (1 if kind == "json" else 6)
    later = read(TABLES[kind](tmp_path, frame.drop(columns="Tag")), result.recipe, PREDICTING)
    assert (later.features, later.lengths) == (conll.features, [3, 1, 2])


def test_token_lists_that_do_not_fit(tmp_path):
    rows = [{"tokens": ["a", "b"], "tags": ["X"]}, {"tokens": [], "tags": []}, {"tokens": "c d", "tags": "X Y"}]
    path = save(tmp_path, "\n".join(map(json.dumps, rows)))
    with pytest.raises(DataError, match="line 1: there are 2 tokens and 1 tags"):
        read(path, sequences=True)
    result = read(path, sequences=True, reading={"skip_bad": 1})
    assert (result.labels, result.lengths) == ([["X"], ["Y"]], [2])
    batches = json_reader.read(*expand_inputs(path), result.recipe, Reading(labels_required=False))
    assert [batch.sequence_indptr.tolist() for batch in batches] == [[0, 2], [0, 0], [0, 2]]
    with pytest.raises(UsageError, match="there is no column 1"):
        read(path, template="U:%x[0,1]")


def test_a_vector_in_a_parquet_column_of_any_type(tmp_path):
    values = [[1, 0], None, [0, 2]]
    for kind in (pa.list_(pa.int8()), pa.large_list(pa.float32()), pa.list_(pa.float64(), 2)):
        pq.write_table(pa.table({"label": ["a"] * 3, "v": pa.array(values, kind)}), tmp_path / "data")
        assert read(tmp_path / "data", reading={"batch_nonzeros": 20}).features == [{"v.0": 1}, {}, {"v.1": 2}]
    assert read(tmp_path / "data", ignore="v.0").features == [{}, {}, {"v.1": 2}]
    pq.write_table(pa.table({"label": ["a"], "v": [[np.nan]]}), tmp_path / "data")
    with pytest.raises(DataError, match=r"'nan' in the column 'v.0'"):
        read(tmp_path / "data")
