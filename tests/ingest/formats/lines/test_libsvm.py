import gzip
import io

import numpy as np
import pytest
import scipy.sparse
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

from ooc_ingest.base.errors import DataError
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.formats import Reading, expand_inputs, split_source
from tests.ingest.formats.lines.reading import batches_of, row, rows_of


def as_sklearn_reads(data):
    matrix, labels = load_svmlight_file(io.BytesIO(data), multilabel=True, zero_based=True)
    matrix.eliminate_zeros()
    return [
        row(" ".join(f"{label:g}" for label in own), dict(zip(line.indices, line.data, strict=True)))
        for line, own in zip(matrix, labels, strict=True)
    ]


@pytest.mark.parametrize(
    "name",
    [
        "formats/svmlight/svmlight_classification.txt",
        "formats/svmlight/svmlight_multilabel.txt",
        "small/heart_scale",
        "small/dna.scale.t",
    ],
)
def test_samples_agree_with_scikit_learn(shared_data, name):
    assert rows_of(shared_data / name) == as_sklearn_reads((shared_data / name).read_bytes())


def test_samples_that_scikit_learn_refuses(shared_data):
    folder = shared_data / "formats/svmlight"
    assert rows_of(folder / "svmlight_invalid.txt")[0] == row("python", {2: 2.5, 10: -5.2, 15: 1.5})
    assert rows_of(folder / "svmlight_invalid_order.txt") == [row("-1", {5: 2.5, 2: -5.2, 15: 1.5})]


def test_a_sample_with_a_header(shared_data):
    path = shared_data / "bibtex/test.txt.gz"
    assert rows_of(path) == as_sklearn_reads(gzip.decompress(path.read_bytes()).partition(b"\n")[2])


def test_what_scikit_learn_writes(save):
    random = np.random.default_rng(0)
    matrix = scipy.sparse.random(200, 3000, 0.01, "csr", random_state=0)
    matrix.data = random.normal(size=matrix.nnz) * 10.0 ** random.integers(-30, 30, matrix.nnz)
    file = io.BytesIO()
    dump_svmlight_file(matrix, random.integers(-1, 3, 200) * 1.0, file, comment="note", query_id=np.arange(200) // 7)
    assert rows_of(save(file.getvalue())) == as_sklearn_reads(file.getvalue())


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("545, 32,7 8:1", row("545 32 7", {8: 1})),
        ("1,+1,1.000000e+00 8:1", row("1", {8: 1})),
        ("-0,007,1e5,1.10 8:1", row("0 007 1e5 1.10", {8: 1})),
        ("2 qid:9 cost:0.5 0:3", row("2", {0: 3}, weight=0.5)),
        ("qid:9 0:3", row("", {0: 3})),
        ("1 5:1 3:2 5:0.5 3:-2 4:0", row("1", {5: 1.5})),
        ("1 007:1 7:1 0000000000000000000000007:1", row("1", {7: 3})),
        ("1 1234567:1 12345678:2 123456789:3", row("1", {1234567: 1, 12345678: 2, 123456789: 3})),
        (f"1 {2**32}:1 {2**62 - 1}:2 {2**62}:3", row("1", {2**32: 1, 2**62 - 1: 2, 2**62: 3})),
        (f"1 {2**64 + 5}:1 5:2 0{2**64 + 5}:1", row("1", {2**64 + 5: 2, 5: 2})),
        ("1 1:.5 2:5. 3:+1E2 4:1e-999", row("1", {1: 0.5, 2: 5, 3: 100})),
        ("1 1:2#3:4", row("1", {1: 2})),
        ("1#note:5", row("1", {})),
        ("C# 1:2 # 3:4", row("C#", {1: 2})),
        ("café", row("café", {})),
    ],
)
def test_lines(save, line, expected):
    assert rows_of(save(line), format="libsvm") == [expected]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1 2:nan", "'2:nan' is not a finite number"),
        ("1 2:-inf", "'2:-inf' is not a finite number"),
        ("1 2:1e39", "'2:1e39' is not a finite number"),
        ("1 2:1,5", "'2:1,5' is not a finite number"),
        ("1 2:", "'2:' is not a finite number"),
        ("1 2:1:3", "'2:1:3' is not a finite number"),
        ("1 2:3e38 2:3e38", "sum or product"),
        ("1 2", "expected id:value.*'2'"),
        ("1 -2:1", "id in '-2:1'"),
        ("1 word:1", "id in 'word:1'.*--format vw"),
        ("1 cost:-1 2:1", "weight 'cost:-1'"),
        ("1 \x1b[2J", r"'\\x1b\[2J'"),
    ],
)
def test_faults_give_the_place_and_can_be_skipped(save, line, message):
    path = save(f"1 1:1\n# note\n\n{line}\n2 2:1\n")
    with pytest.raises(DataError, match=f"{path.name}, line 4: .*{message}.*--skip-bad"):
        rows_of(path)
    reading = Reading(skip_bad=1)
    assert rows_of(path, reading) == [row("1", {1: 1}), row("2", {2: 1})]
    assert len(reading.skipped) == 1 and "line 4" in reading.skipped[0]


def test_one_bad_row_too_many(save):
    with pytest.raises(DataError, match=r"line 3: .*than --skip-bad 1 allows"):
        rows_of(save("1 1:1\n1 x\n1 y\n"), Reading(skip_bad=1), format="libsvm")


@pytest.mark.parametrize("end", ["", "\n"])
@pytest.mark.parametrize("promised", [40, 41, 42])
def test_a_file_is_split_only_if_its_header_counts_its_lines(save, promised, end):
    path = save(f"# note\n{promised} 5 3\n" + "0,1 1:1\n" * 30 + "\n" + "2 4:1\n" * 9 + "1 2:1" + end)
    recipe = Recipe(format="libsvm")
    parts = split_source(expand_inputs(path, recipe)[0], recipe, 60)
    if promised == 41:
        assert len(parts) > 1
        assert [row for part in parts for row in rows_of(path, Reading(byte_range=part))] == rows_of(path)
    else:
        assert parts == [None]


def test_the_header_counts_the_rows(save):
    assert len(rows_of(save("# note\n2 5 3\n0,1 1:1\n2 4:1\n"))) == 2
    cut_short = save("3 5 3\n0,1 1:1\n2 4:1\n")
    with pytest.raises(DataError, match="header says 3 rows, but the file has 2"):
        rows_of(cut_short)
    assert len(rows_of(cut_short, Reading(labels_required=False))) == 2


def test_sequences(save):
    path = save("\na 1:1\n# note\nb 2:1\n \n\nc 3:1\nd x\n\ne 4:1")
    expected = [row("a", {1: 1}, starts=True), row("b", {2: 1}), row("e", {4: 1}, starts=True)]
    assert rows_of(path, Reading(skip_bad=1), sequences=True) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [("a 1:1\na,b 1:1\n", "one label"), ("a 1:1\n2:1\n", "one label"), ("a qid:1 1:1\nb qid:2 1:1\n", "qid")],
)
def test_what_a_sequence_cannot_hold(save, text, message):
    with pytest.raises(DataError, match=f"line 2: .*{message}"):
        rows_of(save(text), sequences=True)


def test_lines_and_echo(save):
    (batch,) = batches_of(save("# note\né 1:1 # why\n\n2:1\n"), Reading(echo=True, labels_required=False))
    assert batch.lines.tolist() == [2, 4]
    assert [batch.text[0], batch.text[1]] == ["é 1:1 # why", "2:1"]
