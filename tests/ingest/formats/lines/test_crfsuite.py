import pytest

from ooc_ingest.base.errors import DataError
from ooc_ingest.formats import Reading
from tests.ingest.formats.lines.reading import Row, row, rows_of


@pytest.mark.parametrize(
    ("line", "labels", "features"),
    [
        ("B-NP\tw[0]=An\tlength:2.5\tlength:-1\t__BOS__", ("B-NP",), {"w[0]=An": 1, "length": 1.5, "__BOS__": 1}),
        ("\\:\tw=\\::2\tw=\\\\:3\tw=\\n\tw=\\", (":",), {"w=:": 2, "w=\\": 4, "w=\\n": 1}),
        ("a label\tw=New York\t\t#x\t", ("a label",), {"w=New York": 1, "#x": 1}),
        ("  O   w=a  p=b:2 ", ("O",), {"w=a": 1, "p=b": 2}),
        ("@\tw=:", ("@",), {"w=": 1}),
        ("O", ("O",), {}),
    ],
)
def test_lines(save, line, labels, features):
    assert rows_of(save(line), format="crfsuite") == [Row(labels, features, 1.0, True)]


def test_a_declared_weight_is_its_whole_sequences(save):
    rows = rows_of(save("A\tw=a\n\n@weight:2.5\nA\tw=a\nB\tw=b\n\nB\tw=b\n"))
    assert [(read.weight, read.starts_sequence) for read in rows] == [(1, True), (2.5, True), (2.5, False), (1, True)]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("O\tw=http://x", r"follows the colon in 'w=http://x'.*\\:"),
        ("O\tw:nan", "not a finite"),
        (":\tw=a", "label ':' has a colon"),
        ("\tw=a", "exactly one label"),
        ("@weight:-1", "weight"),
    ],
)
def test_faults_take_their_sequence_with_them(save, line, message):
    path = save(f"A\tw=a\n{line}\nB\tw=b\n\nC\tw=c\n")
    with pytest.raises(DataError, match=f"line 2: .*{message}"):
        rows_of(path, format="crfsuite")
    assert rows_of(path, Reading(skip_bad=1), format="crfsuite") == [row("C", {"w=c": 1}, starts=True)]


def test_items_to_tag_may_start_with_a_tab(save):
    rows = rows_of(save("\tw=a\n\tw=b\n"), Reading(labels_required=False), format="crfsuite")
    assert rows == [row("", {"w=a": 1}, starts=True), row("", {"w=b": 1})]
