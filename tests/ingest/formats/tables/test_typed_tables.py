"""JSON Lines and Parquet, and that every kind of table gives the same rows."""

import datetime
import gzip
import json
import sys

import dask.dataframe
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from ooc_ingest.base.errors import DataError, UsageError
from ooc_ingest.formats.memory.sources import FrameSource, RowSource
from tests.ingest.formats.tables.reading import PREDICTING, day, read, save
from tests.ingest.formats.tables.writers import TABLES

RECORDS = [
    {"label": "a", "title": "Crème brûlée", "price": 2.5, "shop": 2**60 + 1, "land": "NA", "new": True, "w": 2},
    {"label": "b", "title": 'say "hi",\nthen go', "price": None, "shop": 7, "land": "NL", "new": False, "w": 1},
    {"label": "a", "title": None, "price": -1.0, "shop": 7, "land": None, "new": True, "w": 3},
]
FLAGS = {"text": "title", "category": "shop", "weight": "w"}
FEATURES = [
    {"title=crème": 1, "title=brûlée": 1, "price": 2.5, f"shop={2**60 + 1}": 1, "land=NA": 1, "new=true": 1},
    {
        "title=say": 1,
        "title=hi": 1,
        "title=then": 1,
        "title=go": 1,
        "shop=7": 1,
        "land=NL": 1,
        "new=false": 1,
    },
    {"price": -1, "shop=7": 1, "new=true": 1},
]
NESTED = [
    {"label": ["a", "b"], "tags": ["x", "y"], "v": [0.5, 2.0], "meta": {"n": 3, "id": "k", "note": "Hi there"}},
    {"label": [], "tags": [], "v": None, "meta": None},
]


def as_jsonl(folder, records):
    return save(folder, "".join(json.dumps(record) + "\n" for record in records))


def as_parquet(folder, records):
    pq.write_table(pa.Table.from_pylist(records), folder / "data", row_group_size=2)
    return folder / "data"


WRITERS = {
    "csv": lambda folder, records: save(folder, pd.DataFrame(records).to_csv()),
    "jsonl": as_jsonl,
    "json": lambda folder, records: save(folder, json.dumps(records, indent=1)),
    "parquet": as_parquet,
    "gzipped parquet": lambda folder, records: save(folder, gzip.compress(as_parquet(folder, records).read_bytes())),
    "pandas": lambda _, records: FrameSource(pd.DataFrame(records)),
    "arrow": lambda _, records: FrameSource(pa.Table.from_pylist(records)),
    "generator": lambda _, records: RowSource(iter(records)),
}


@pytest.mark.parametrize("trained_on", WRITERS)
@pytest.mark.parametrize("size", [1, 1 << 19])
def test_every_kind_of_table_gives_the_same_rows_and_predicts_from_the_others(tmp_path, trained_on, size):
    result = read(WRITERS[trained_on](tmp_path, RECORDS), reading={"batch_nonzeros": size}, **FLAGS)
    assert result.content == (FEATURES, [["a"], ["b"], ["a"]], [2, 1, 3], [])
    bare = [{name: value for name, value in record.items() if name not in ("label", "w")} for record in RECORDS]
    for write in WRITERS.values():
        assert read(write(tmp_path, bare), result.recipe, PREDICTING).features == FEATURES


@pytest.mark.parametrize("kind", ["jsonl", "parquet", "pandas", "arrow", "generator"])
def test_nested_values(tmp_path, kind):
    result = read(WRITERS[kind](tmp_path, NESTED), text="meta.note", ignore="meta.id")
    first = {"tags=x": 1, "tags=y": 1, "v.0": 0.5, "v.1": 2, "meta.n": 3, "meta.note=hi": 1, "meta.note=there": 1}
    assert (result.features, result.labels, result.recipe.multilabel) == ([first, {}], [["a", "b"], []], True)


def test_json_keys_may_come_late_or_in_another_case(tmp_path):
    first = read(as_jsonl(tmp_path, [{"label": 1, "text": "a", "zip": "12"}]), text="text")
    later = read(as_jsonl(tmp_path, [{"Label": 1.0, "TEXT": "e\u0301 \ud83d", "Zip": 12, "n": 2}]), first.recipe)
    assert (later.features, later.labels) == ([{"text=é": 1, "zip=12": 1, "n": 2}], [["1"]])
    with pytest.raises(DataError, match="no column 'text'"):
        read(as_jsonl(tmp_path, [{"body": "a"}]), first.recipe, PREDICTING)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('{"label": "a", "n": }', "is not JSON: expecting value at .}."),
        ("[1]", "is not a JSON object"),
        ('{"n": 1}', "the label is empty"),
        ('{"label": {"a": 1}}', "the label is neither"),
        ('{"label": "a", "n": NaN}', "not a finite number"),
        ('{"label": "a", "n": ' + "9" * 400 + "}", "not a finite number"),
        ('{"label": "a", "n": ' + "9" * 5000 + "}", "thousands of digits"),
        ('{"label": "a", "n": "many"}', "--category"),
        ('{"label": "a", "v": ' + "[" * 101 + "]" * 101 + "}", "limit of 100 levels"),
        ("[" * 100_000, "limit of 100 levels"),
        ('{"v": [' + "{}," * 300_000 + "{}]}", "limit of 250,000 values"),
    ],
    ids=range(11),
)
def test_a_bad_json_line_is_named_and_can_be_skipped(tmp_path, line, message):
    path = save(tmp_path, f'{{"label": "a", "n": 1}}\n\n{line}\n{{"label": "b", "n": 2}}')
    with pytest.raises(DataError, match=f"data, line 3: .*{message}"):
        read(path)
    assert read(path, reading={"skip_bad": 1}).features == [{"n": 1}, {"n": 2}]


def test_a_number_in_quotes_is_a_code_unless_its_column_has_fractions(tmp_path):
    records = [{"label": "a", "price": price, "shop": "12"} for price in ("1.5", "2")]
    assert read(as_jsonl(tmp_path, records)).features == [{"price": 1.5, "shop=12": 1}, {"price": 2, "shop=12": 1}]


def test_parquet_from_pandas_with_an_index_categories_and_dates(tmp_path):
    columns = {"label": [1, 2], "size": pd.Categorical(["S", None]), "day": [datetime.date(2020, 1, 2), None]}
    pd.DataFrame(columns, index=[5, 3]).to_parquet(tmp_path / "data", index=True)
    result = read(tmp_path / "data")
    assert (result.features, result.labels) == (
        [{"size=S": 1} | day("day", 2020, 1, 2, "Thursday"), {}],
        [["1"], ["2"]],
    )


def test_in_parquet_null_is_missing_and_nan_is_a_fault(tmp_path):
    path = as_parquet(tmp_path, [{"label": "a", "x": x, "n": 1} for x in (None, 2.0, float("nan"), None)])
    with pytest.raises(DataError, match="line 3: 'nan' in the column 'x'"):
        read(path)
    assert read(path, reading={"skip_bad": 1}).features == [{"n": 1}, {"n": 1, "x": 2}, {"n": 1}]


def test_damaged_parquet_and_a_missing_pyarrow(tmp_path, monkeypatch):
    path = as_parquet(tmp_path, RECORDS)
    with pytest.raises(DataError, match="damaged"):
        read(save(tmp_path, path.read_bytes()[:-20], "cut"))
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(UsageError, match=r"pip install 'ooc\[parquet\]'"):
        read(path)


def test_a_long_key_above_a_long_vector_is_refused(tmp_path):
    with pytest.raises(DataError, match=r"line 1: .* limit of 8 MB"):
        read(as_jsonl(tmp_path, [{"label": "a", "k" * 100_000: [1] * 200}]))


def test_a_map_is_an_object_from_every_source(tmp_path):
    maps = pa.array([[("x", 1.0), ("y", 2.0)], None], pa.map_(pa.string(), pa.float64()))
    table = pa.table({"label": ["a", "b"], "m": maps, "s": pa.StructArray.from_arrays([maps], ["m"])})
    pq.write_table(table, tmp_path / "data")
    for source in (tmp_path / "data", FrameSource(table), FrameSource(table.to_pandas())):
        assert read(source).features == [{"m.x": 1, "m.y": 2, "s.m.x": 1, "s.m.y": 2}, {}]


@pytest.mark.parametrize("kind", [pa.string_view(), pa.large_string(), pa.dictionary(pa.int8(), pa.string())], ids=str)
def test_strings_of_every_arrow_type(tmp_path, kind):
    towns = pa.array(["skipped", "Oslo", None, "a town with a long name", "Zu\u0308rich"]).cast(kind)[1:]
    table = pa.table({"label": ["a"] * 4, "town": towns})
    pq.write_table(table, tmp_path / "data")
    for source in (tmp_path / "data", FrameSource(table), FrameSource(pa.concat_tables([table[:1], table[1:]]))):
        features = read(source, category="town").features
        assert features == [{"town=Oslo": 1}, {}, {"town=a town with a long name": 1}, {"town=Zürich": 1}]


def test_categories_that_parquet_keeps_as_codes(tmp_path):
    towns = ["Oslo", None, "TRUE", "true", "Zu\u0308rich"] * 1000
    pq.write_table(pa.table({"label": ["a", "b"] * 2500, "town": towns}), tmp_path / "data")
    features = [{"town=Oslo": 1}, {}, {"town=true": 1}, {"town=true": 1}, {"town=Zürich": 1}]
    assert read(tmp_path / "data").features == features * 1000


def test_durations_and_periods_mean_the_same_from_every_source(tmp_path):
    waits = pd.to_timedelta(["1 days 00:01:30.5", "-1s", None])
    frame = pd.DataFrame({"label": "a", "wait": waits, "quarter": pd.PeriodIndex(["2024Q1", None, "1960Q4"], freq="Q")})
    features = [{"wait": 86490.5, "quarter=2024Q1": 1}, {"wait": -1}, {"quarter=1960Q4": 1}]
    for kind in ("csv", "parquet", "pandas", "arrow", "rows"):
        assert read(TABLES[kind](tmp_path, frame)).features == features
    assert read(TABLES["jsonl"](tmp_path, frame[["label", "wait"]])).features[:2] == [{"wait": 86490.5}, {"wait": -1}]


def test_a_dask_frame_is_read_a_partition_at_a_time():
    frame = pd.DataFrame(RECORDS)
    parts = dask.dataframe.from_pandas(frame, npartitions=3)
    with dask.config.set(scheduler="synchronous"):
        result = read(FrameSource(parts), **FLAGS)
    assert (result.features, result.lines) == (FEATURES, [1, 2, 3])


def test_integer_labels_take_the_names_in_the_files_metadata(tmp_path):
    def saved(names, **columns):
        classes = {"_type": "ClassLabel", "names": names}
        features = {"label": classes, "tags": {"_type": "Sequence", "feature": classes}}
        metadata = {"huggingface": json.dumps({"info": {"features": features}})}
        pq.write_table(pa.table(columns, metadata=metadata), tmp_path / "data")
        return tmp_path / "data"

    flat = read(saved(["neg", "pos"], label=[1, 0, -1], n=[5, 5, 5]), reading={"skip_bad": 1})
    assert flat.labels == [["pos"], ["neg"]] and "line 3: the label is empty" in flat.skipped[0]
    assert read(saved(["pos", "neg"], label=[1], n=[5]), flat.recipe).labels == [["neg"]]
    assert read(save(tmp_path, "label,n\n1,5\nneg,5\n"), flat.recipe).labels == [["pos"], ["neg"]]
    tagged = read(saved(["O", "B-LOC"], tokens=[["in", "Oslo"]], tags=[[0, 1]]), sequences=True)
    assert tagged.labels == [["O"], ["B-LOC"]]


def test_keys_of_python_rows_match_in_any_letter_case():
    recipe = read(RowSource([{"label": "a", "text": "hi"}])).recipe
    assert read(RowSource([{"Text": "hi"}]), recipe, PREDICTING).features == [{"text=hi": 1}]


@pytest.mark.parametrize(
    ("layout", "cause"), [("[[ROW, ROW], [ROW]]", "is not a JSON object"), ("[ROW ROW]", "a comma is missing")]
)
def test_a_malformed_array_is_not_taken_for_rows(tmp_path, layout, cause):
    with pytest.raises(DataError, match=f"line 1: .*{cause}"):
        read(save(tmp_path, layout.replace("ROW", json.dumps(RECORDS[0]))), format="json", text="text")
