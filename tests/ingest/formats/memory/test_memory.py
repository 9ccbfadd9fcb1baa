import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.datasets import dump_svmlight_file

from ooc_ingest.base.errors import DataError
from ooc_ingest.formats.memory.sources import FrameSource, MatrixSource, RowSource, SequenceSource
from tests.ingest.formats.tables.reading import PREDICTING, day, read, save

MATRIX = np.array([[0, 1.5, 0], [0, 0, 0], [2, 0, -1], [0, 0, 0]])


@pytest.mark.parametrize(
    "kind", [np.asfortranarray, np.ndarray.tolist, scipy.sparse.csr_matrix, scipy.sparse.coo_array]
)
@pytest.mark.parametrize("size", [1, 10, 1000])
def test_a_matrix_is_its_libsvm_file(tmp_path, kind, size):
    labels = np.array([1.0, -1, 1, 2])
    dump_svmlight_file(MATRIX, labels, str(tmp_path / "data"))
    result, from_file = (
        read(MatrixSource(kind(MATRIX), labels), reading={"batch_nonzeros": size}),
        read(tmp_path / "data"),
    )
    assert (result.content, result.recipe) == (from_file.content, from_file.recipe)
    assert read(MatrixSource(kind(MATRIX)), result.recipe, PREDICTING).features == result.features


def test_the_callers_matrix_is_left_alone_and_repeats_add_up():
    matrix = scipy.sparse.csr_array((np.float32([1, 2, 0]), [5, 5, 1], [0, 3]), shape=(1, 2**40))
    assert read(MatrixSource(matrix, ["a"])).features == [{"5": 3}]
    assert (matrix.data.tolist(), matrix.indices.tolist()) == ([1, 2, 0], [5, 5, 1])


def test_label_sets_weights_and_sequences_beside_a_matrix():
    indicator = np.array([[1, 0], [1, 1], [0, 0], [0, 1]])
    for labels in (indicator, scipy.sparse.csc_array(indicator), [[0], [0, 1], [], [1]]):
        result = read(MatrixSource(MATRIX, labels, [1, 2, 0, 4]))
        assert (result.labels, result.weights) == ([["0"], ["0", "1"], [], ["1"]], [1, 2, 0, 4])
        assert result.recipe.multilabel
    result = read(MatrixSource(MATRIX, list("abab"), lengths=[3, 0, 1]), reading={"batch_nonzeros": 1})
    assert (result.lengths, result.recipe.sequences) == ([3, 1], True)


def test_rows_of_every_form():
    rows = [({"a": 2, "b": "x", 17: 1.5}, "p"), (["a", "c"], "q", 3), ({}, "p"), ({"label": np.float32(4)}, "p")]
    result = read(RowSource(iter(rows[::-1])))
    assert result.features[::-1] == [{"a": 2, "b=x": 1, "17": 1.5}, {"a": 1, "c": 1}, {}, {"label": 4}]
    assert (result.labels, result.weights) == ([["p"], ["p"], ["q"], ["p"]], [1, 1, 3, 1])


def test_a_feature_named_label_is_a_feature_when_labels_come_beside():
    rows = [{"a": 1}, {"label": "x"}]
    for source in (RowSource(iter(rows), iter("pq")), FrameSource(pd.DataFrame(rows), ["p", "q"])):
        result = read(source)
        assert (result.features, result.labels) == ([{"a": 1}, {"label=x": 1}], [["p"], ["q"]])
        assert read(RowSource(rows), result.recipe, PREDICTING).features == result.features


def test_a_frames_own_types():
    columns = {
        "day": pd.to_datetime(["2020-01-02", None]),
        "shop": pd.Categorical([7, 8]),
        "stock": pd.array([3, None], "Int64"),
        "new": pd.array([None, True], "boolean"),
    }
    assert read(FrameSource(pd.DataFrame(columns, index=[9, 4]), ["p", "q"])).features == [
        day("day", 2020, 1, 2, "Thursday") | {"shop=7": 1, "stock": 3},
        {"shop=8": 1, "new=true": 1},
    ]


def test_a_frames_missing_cells_are_missing_in_its_dicts():
    columns = {
        "n": [1.5, None],
        "town": ["Oslo", None],
        "text": [None, "hi"],
        "day": pd.to_datetime(["2020-01-02", None]),
    }
    frame = pd.concat([pd.DataFrame(columns).assign(label="a")] * 5)
    whole = read(FrameSource(frame))
    assert read(RowSource(frame.to_dict("records"))).features == whole.features
    assert read(RowSource(frame.to_dict("records")[1:2]), whole.recipe, PREDICTING).features == [{"text=hi": 1}]


def test_a_generator_is_read_a_batch_at_a_time():
    def rows():
        yield from [({"a": 1}, "p")] * 100
        yield {"a": np.inf}, "p"
        yield from [({"a": 1}, "p")] * 100
        raise AssertionError("read too far")

    with pytest.raises(DataError, match="line 101"):
        read(RowSource(rows()), reading={"batch_nonzeros": 100})


def test_sequences_of_dicts_are_their_crfsuite_file(tmp_path):
    first = {"w": "True", "n": 2.5, "title": True, "upper": False, "suffix": "", "prev": {"w": "a", "k": ["x", "y"]}}
    source = SequenceSource(iter([[first, ["end"]], [], [{}]]), iter([["A", "B"], [], ["A"]]))
    text = "A\tw\\:True\tn:2.5\ttitle\tsuffix\\:\tprev\\:w\\:a\tprev\\:k\\:x\tprev\\:k\\:y\nB\tend\n\nA\n"
    result, from_file = read(source), read(save(tmp_path, text), format="crfsuite")
    assert (result.content, result.recipe) == (from_file.content, from_file.recipe)


def test_a_bad_item_drops_its_whole_sequence():
    source = SequenceSource([[{"a": 1}, {"a": np.inf}, 5], [["b"]]], [["A"] * 3, ["B"]], [1, 2])
    result = read(source, reading={"skip_bad": 1})
    assert result.content == ([{"b": 1}], [["B"]], [2], [1])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: MatrixSource([[1], [np.nan]], [0, 1]), "line 2: a value is NaN"),
        (lambda: MatrixSource([[1], [1]], [0, np.nan]), "line 2: the label is empty"),
        (lambda: MatrixSource([[1], [1]], [0, 1], [1, -1]), "line 2: the weight"),
        (lambda: MatrixSource([[1], [1]], [0]), "2 rows, and there are 1 labels"),
        (lambda: MatrixSource([[1], [1]], [0, 1], lengths=[3]), "add up to"),
        (lambda: MatrixSource([1, 2], [0, 1]), "rows by features"),
        (lambda: MatrixSource([["a"]], [0]), "real numbers"),
        (lambda: RowSource([{"a": 1}] * 2, ["p"]), "too few labels"),
        (lambda: RowSource([{"a": 1}], ["p", "q"]), "too many labels"),
        (lambda: RowSource([5], ["p"]), "not a dict of features"),
        (lambda: RowSource([]), "no rows"),
        (lambda: SequenceSource([[{}, {}]], [["A"]]), "Sequence 1 has 2 items and 1 labels"),
        (lambda: SequenceSource([{"a": 1}], [["A"]]), "is not a sequence"),
    ],
)
def test_bad_input_says_why(make, message):
    with pytest.raises(DataError, match=message):
        read(make())


@pytest.mark.parametrize("kind", [list, tuple, np.float32, lambda values: dict(enumerate(values))])
def test_numbers_in_a_list_are_a_vector(kind):
    source = SequenceSource([[{"v": kind([0.5, 0, 2]), "k": ["x"]}, kind([0, 3])]], [["A", "B"]])
    assert read(source).features == [{"v:0": 0.5, "v:2": 2, "k:x": 1}, {"1": 3}]
    released = read(SequenceSource([[{"v": [0.5]}]], [["A"]]), spelling=1)
    assert released.features == [{"v:0.5": 1}]
