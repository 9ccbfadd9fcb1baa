import csv
from html.parser import HTMLParser

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ooc.model import file as model_file
from ooc.training.report.charts import Axis, line_chart
from tests.training.problems import make_store, result_of, run, weights_of


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.texts = [], set(), []
        self.feed(path.read_text(encoding="utf-8"))
        self.text = "|".join(self.texts)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes |= {name for name, _ in attributes}

    def handle_data(self, data):
        self.texts.append(data)


def test_the_report_tells_the_run_the_model_and_what_changed(store, model, valid, tmp_path, monkeypatch):
    monkeypatch.setattr(model_file, "BLOCK_FEATURES", 3)
    result_of("train", store, "-o", model, "--l1", 3)
    before, old_score = weights_of(model), result_of("eval", model, valid)["accuracy"]
    make_store(tmp_path, seed=1, labels=5)
    flags = ("--warm-start", model, "--path", 3, "--l1", 2, "--valid", valid, "--report", tmp_path / "report.html")
    result = result_of("train", store, "-o", model, *flags)
    page, after = Page(tmp_path / "report.html"), weights_of(model)

    assert page.tags.count("svg") == 7 and not page.attributes & {"src", "href"}
    old, new = ({(weight["feature"], weight["label"]) for weight in weights} for weights in (before, after))
    assert f"{len(new - old)} weights are new, {len(old - new)} became zero and {len(old & new)} are in" in page.text
    assert "1 new among the labels: |4|" in page.text
    assert f"{old_score:.4f} → {result['score']:.4f}" in page.text
    top = max(after, key=lambda weight: abs(weight["weight"]))
    assert f"Weight|\n|{top['feature']}|{top['label']}|{top['weight']:+.4g}" in page.text
    row = result_of("eval", model, valid)["per_label"]["2"]
    assert f"2|{row['precision']:.3f}|{row['recall']:.3f}|{row['f1']:.3f}|{row['support']}" in page.text


def test_the_report_tells_what_auto_tried_and_chose(store, model, tmp_path):
    result = result_of("train", store, "-o", model, "--auto", "--report", tmp_path / "report.html")
    text = Page(tmp_path / "report.html").text
    assert f"the same model: {' '.join(result['chosen'])}" in text.replace("|", "")
    assert result["trials"]
    for trial in result["trials"]:
        assert f"{' '.join(trial['flags'])}{trial['score']:.4f}{' (best)' * trial['kept']}" in text.replace("|", "")


def test_the_report_of_a_dual_solve_names_its_gap_scaling_and_constant(store, model, tmp_path):
    flags = "--model ovr-hinge --solver dual --l2 30 --scale tfidf --bias".split()  # noqa: SIM905
    result_of("train", store, "-o", model, *flags, "--report", tmp_path / "report.html")
    page, top = (
        Page(tmp_path / "report.html"),
        sorted(weights_of(model), key=lambda weight: -abs(weight["weight"]))[:20],
    )
    assert "Convergence" in page.text and "Working set" not in page.text and "Memory" not in page.text
    assert "duality gap" in page.text and "for tf-idf values" in page.text
    assert any(not weight["feature"].isdigit() for weight in top)
    assert all(f"|{weight['feature']}|{weight['label']}|{weight['weight']:+.4g}" in page.text for weight in top)


def test_the_report_of_a_label_tree(tmp_path):
    rows = [f"{label} {label + 1}:1 {1000 + label % 2}:1\n" for label in range(300)]
    (tmp_path / "rows.svm").write_text("".join(rows * 3))
    result_of("ingest", tmp_path / "rows.svm", "-o", tmp_path / "store")
    flags = ("-o", tmp_path / "model", "--model", "label-tree", "--l2", 1, "--report", tmp_path / "report.html")
    for _ in range(2):
        result_of("train", tmp_path / "store", *flags, "--warm-start", tmp_path / "model")
        text = Page(tmp_path / "report.html").text.replace("\n", "")
        branches = text.partition("The top of the tree")[2].partition("The strongest features")[0].split("||")
        assert sum(int(size) for row in branches if (size := row.rpartition("|")[2]).isdigit()) == 300
        top = max(
            (weight for weight in weights_of(tmp_path / "model") if "label" in weight and weight["feature"].isdigit()),
            key=lambda weight: abs(weight["weight"]),
        )
        assert f"|{top['weight']:+.4g}" in text
    assert "The weights, since the last model" in text and "weights are new" not in text


def test_the_report_leads_with_what_changed_and_with_quality(store, model, tmp_path):
    flags = ("-o", model, "--update", "--report", tmp_path / "report.html")
    first = result_of("train", store, *flags)
    make_store(tmp_path, seed=1)
    second = result_of("train", store, *flags, "--suspects", tmp_path / "suspects.csv")
    text = Page(tmp_path / "report.html").text
    headings = ["Since the last model", "The score, run by run", "Quality", "Reliability", "Precision against coverage"]
    headings += ["Labels that it confuses", "whose labels look wrong", "The strongest features", "The run"]
    assert sorted(headings, key=text.index) == headings
    assert "200 → 400" in text and "200, 0 and 0" in text and f"{second['score']:.4f}" in text and first["published"]
    with open(tmp_path / "suspects.csv", newline="") as file:
        row = next(csv.DictReader(file))
    assert f"{row['row']}|{row['label']}|{row['predicted']}|" in text


def test_names_stay_text(tmp_path):
    labels = ["<b>bold</b> & more", 'say "hi" \x1b[31m']
    with open(tmp_path / "data.csv", "w", newline="") as file:
        csv.writer(file).writerows([("label", "kind"), *[(label, f"<img {label}>") for label in labels] * 10])
    result_of("ingest", tmp_path / "data.csv", "-o", tmp_path / "store", "--label", "label")
    outcome = run("train", tmp_path / "store", "-o", tmp_path / "<u>", "--l1", 1, "--report", tmp_path / "report.html")
    page = Page(tmp_path / "report.html")
    assert outcome.status == 0 and not {"img", "u"} & set(page.tags)
    assert labels[0] in page.texts and f"kind=<img {labels[0]}>" in page.texts
    assert "\x1b" not in page.text + outcome.out + outcome.err and "\\x1b[31m" in page.text
    assert "training rows" in page.text


def test_a_refused_empty_model_has_a_report_too(store, model, valid, tmp_path):
    flags = ("--l1", 1e6, "--valid", valid, "--min-score", 0.6, "--report", tmp_path / "report.html")
    assert run("train", store, "-o", model, *flags).status == 3
    assert "below --min-score 0.6. Nothing was replaced" in Page(tmp_path / "report.html").text


@pytest.mark.parametrize("axis", [Axis(), Axis(from_zero=False), Axis(logarithmic=True), Axis(binary=True)])
@given(st.lists(st.just(0.0) | st.floats(1e-16, 1e15), min_size=1, max_size=5))
def test_every_point_is_drawn_inside_the_chart(axis, values):
    chart = line_chart("", Axis(), axis, {"line": enumerate(values)})
    heights = [height for _, height in chart.lines["line"]] if chart else []
    assert len(heights) == sum(value > 0 or not axis.logarithmic for value in values)
    assert all(0 <= height <= 250 for height in heights)


def test_the_report_does_not_name_a_deleted_rows_words(tmp_path):
    rows = [f"row{number},{'ab'[number % 2]},{'xy'[number % 2]} filler{number % 7}" for number in range(200)]
    signed = [f"signed{number},a,y quixleworth" for number in range(6)]
    flags = ("-o", tmp_path / "model", "--update", "--model", "ovr-hinge", "--l2", 1, "--report", tmp_path / "page")
    for lines in (rows + signed, rows):
        (tmp_path / "rows.csv").write_text("\n".join(["id,label,text", *lines]))
        result_of("ingest", tmp_path / "rows.csv", "-o", tmp_path / "store", "--sync", "--key", "id", "--text", "text")
        result_of("train", tmp_path / "store", *flags)
        assert ("quixleworth" in Page(tmp_path / "page").text) == (lines is not rows)
    assert "Largest change" in Page(tmp_path / "page").text
