import pytest

from ooc_ingest.base.errors import DataError
from ooc_ingest.formats import Reading
from tests.ingest.formats.lines.reading import row, rows_of


def read_simply(line):
    head, *namespaces = line.split("|")
    features = {}
    for namespace in namespaces:
        name, *words = namespace.split(" ")
        for word in filter(None, words):
            feature, _, value = word.partition(":")
            features[f"{name}^{feature}" if name else feature] = float(value or 1)
    return row(head.split(" ")[0].replace(",", " "), features)


@pytest.mark.parametrize(
    "name",
    ["aloi_short_train.dat", "multi_namespace.dat", "multiclass", "multilabel", "tagged_data.dat", "test_named"],
)
def test_samples(shared_data, name):
    path = shared_data / "formats/vw" / name
    expected = [read_simply(line) for line in path.read_text().splitlines() if line]
    assert rows_of(path, Reading(labels_required=False)) == expected


def test_the_sequence_sample(shared_data):
    rows = rows_of(shared_data / "formats/vw/sequence_data", sequences=True)
    assert rows == [row(label, {"a": 1}, starts=label == "5") for label in "54321"]


def test_the_cost_sensitive_sample_is_refused_by_name(shared_data):
    with pytest.raises(DataError, match=r"line 1: '1:1\.0' is a cost-sensitive"):
        rows_of(shared_data / "formats/vw/cs_test")


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("1 2.5 'tag |a x y:2 |b:0.5 x:3 | x", row("1", {"a^x": 1, "a^y": 2, "b^x": 1.5, "x": 1}, weight=2.5)),
        ("1 2 3|a x", row("1", {"a^x": 1}, weight=2)),
        ("1 1 0 id:7|a x|b x", row("1", {"a^x": 1, "b^x": 1})),
        ("+1.0 |:2 x x", row("1", {"x": 4})),
        ("a, b |", row("a b", {})),
        ("1 |a colour:red size:NA", row("1", {"a^colour^red": 1, "a^size^NA": 1})),
        ("1 |a :0.5 :0 :2 |b :3", row("1", {"a^0": 0.5, "a^2": 2, "b^0": 3})),
        ("1 | #x 'y", row("1", {"#x": 1, "'y": 1})),
    ],
)
def test_lines(save, line, expected):
    assert rows_of(save(line), format="vw") == [expected]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1 a b", r"no \|"),
        ("1:0.5:0.2 | a", "contextual-bandit"),
        ("1 1 0.5 | a", "base"),
        ("1 tag | a", "'tag' is not a label, an importance or a tag"),
        ("1|a b", "makes it a tag"),
        ("1 -2 | a", "weight '-2'"),
        ("1 | a:1,5", "'a:1,5' is not a finite"),
        ("1 | a:NaN", "'a:NaN' is not a finite"),
        ("1 | a:Infinity", "not a finite"),
        ("1 | a:", "'a:' is not a finite"),
        ("1 |n:x a", "'n:x' is not a finite"),
        ("1 |n:1e30 a:1e30", "not a finite"),
        ("1 |" + "n" * 1001 + " a", "namespace .* limit"),
    ],
    ids=lambda value: value[:20],
)
def test_faults(save, line, message):
    with pytest.raises(DataError, match=f"line 2: .*{message}"):
        rows_of(save(f"1 | a\n{line}\n"), format="vw")


def test_rows_without_a_label_are_predicted_but_not_trained_on(save):
    path, reading = save("1 | a\n| b\n'tag | c\n"), Reading()
    assert rows_of(path, reading) == [row("1", {"a": 1})]
    assert "Left out 2 vw row" in reading.notes()[0]
    assert len(rows_of(path, Reading(labels_required=False))) == 3


def test_names_may_be_much_longer_than_the_line(save):
    namespace = "n" * 1000
    (read,) = rows_of(save(f"1 |{namespace} " + " ".join(map(str, range(500)))))
    assert read == row("1", {f"{namespace}^{number}": 1 for number in range(500)})


def test_a_key_before_a_tab_is_dropped_as_vowpal_wabbit_drops_it(save):
    text = "17\ta |f x\nuser 18\tb 2 'id|f x\nc\t|f x\nd\t3\t|f x\ne\ttag|f x\n"
    weights = {"a": 1, "b": 2, "c": 1, "d": 3, "e": 1}
    assert rows_of(save(text)) == [row(label, {"f^x": 1}, weight) for label, weight in weights.items()]
