"""A JSON array, and JSON that holds a table in another way."""

import json

import pandas as pd
import pytest

from ooc_ingest.base.errors import DataError
from tests.ingest.formats.tables.reading import PREDICTING, read, save

RECORDS = [{"label": "a", "text": 'x "]}, y', "n": -1.5e3}, {"label": "b", "text": "é", "n": 2}]
FEATURES = [{"text=x": 1, "text=y": 1, "n": -1500}, {"text=é": 1, "n": 2}]


@pytest.mark.parametrize(
    ("saved", "lines"),
    [
        (json.dumps(RECORDS), [1, 1]),
        (json.dumps(RECORDS, indent=2).replace("\n", "\r\n"), [2, 7]),
        ("".join(json.dumps([record]) + "\n" for record in RECORDS), [1, 2]),
        ("".join(json.dumps(record, indent=2) + "\n" for record in RECORDS), [1, 6]),
    ],
    ids=["one line", "indented", "joined arrays", "jq"],
)
def test_rows_and_their_lines_wherever_a_read_ends(tmp_path, saved, lines):
    for size in (1, 2, 7, 1 << 19):
        result = read(save(tmp_path, saved), reading={"batch_nonzeros": size, "echo": True}, text="text")
        assert (result.features, result.lines) == (FEATURES, lines)
        assert [json.loads(row) for row in result.echo] == RECORDS and "\n" not in "".join(result.echo)


def test_an_array_on_one_line_may_pass_the_limit_of_a_line(tmp_path):
    result = read(save(tmp_path, json.dumps([{"label": "a", "n": 1, "pad": "x" * (1 << 20)}] * 17)), ignore="pad")
    assert result.features == [{"n": 1}] * 17


@pytest.mark.parametrize(
    ("rest", "message"),
    [
        (',\n{"label": "b"}', "line 2: the array is not closed"),
        (',\n{"label": "b', "line 2: this is not JSON: unterminated string"),
        (',\n{"label":\n b}]', "line 3: this is not JSON: expecting value at 'b"),
        (",\n[1, 2]]", r"line 2: '\[1, 2\].*is not a JSON object"),
        (',\n{"v": ' + "[" * 100_000, "line 2: .*limit of 100 levels"),
        (',\n{"v": [' + "0," * 600_000, "line 2: .*limit of 250,000 values"),
    ],
    ids=range(6),
)
def test_a_fault_is_named(tmp_path, rest, message):
    with pytest.raises(DataError, match=message):
        read(save(tmp_path, '[{"label": "a"}' + rest))


@pytest.mark.parametrize("orient", ["columns", "index", "split", "table"])
@pytest.mark.parametrize(("rows", "indent"), [(1, 0), (1, 2), (3000, 0)])
def test_pandas_other_layouts_are_named(tmp_path, orient, rows, indent):
    path = save(tmp_path, pd.DataFrame(RECORDS * rows).to_json(orient=orient, indent=indent))
    with pytest.raises(DataError, match=r"as pandas writes by default.*orient='records'"):
        read(path, text="text")


def test_rows_under_a_key_are_named_and_one_nested_row_is_read(tmp_path):
    with pytest.raises(DataError, match=r"rows under 'data'.*jq"):
        read(save(tmp_path, json.dumps({"count": 2, "data": RECORDS})), text="text")
    first = read(save(tmp_path, '{"label": "a", "v": {"0": 2}}'))
    assert read(save(tmp_path, '{"v": {"0": 2}}'), first.recipe, PREDICTING).features == first.features == [{"v.0": 2}]


def test_a_comment_above_json_lines_is_named(tmp_path):
    with pytest.raises(DataError, match=r"line 1: this is not JSON.*'// rows'"):
        read(save(tmp_path, "// rows\n" + "\n".join(map(json.dumps, RECORDS))), text="text")
