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

    assert page.tags.count("svg") == 5 and not page.attributes & {"src", "href"}
    old, new = ({(weight["feature"], weight["label"]) for weight in weights} for weights in (before, after))
    assert f"{len(new - old)} weights are new, {len(old - new)} became zero and {len(old & new)} are in" in page.text
    assert "1 new among the labels: |4|" in page.text
    assert f"{old_score:.4f}|{result['score']:.4f}" in page.text
    top = max(after, key=lambda weight: abs(weight["weight"]))
    assert f"Weight|\n|{top['feature']}|{top['label']}|{top['weight']:+.4g}" in page.text
    row = result_of("eval", model, valid)["per_label"]["2"]
    assert f"2|{row['precision']:.3f}|{row['recall']:.3f}|{row['f1']:.3f}|{row['support']}" in page.text


def test_names_stay_text(tmp_path):
    labels = ["<b>bold</b> & more", 'say "hi" \x1b[31m']
    with open(tmp_path / "data.csv", "w", newline="") as file:
        csv.writer(file).writerows([("label", "kind"), *[(label, f"<img {label}>") for label in labels] * 10])
    result_of("ingest", tmp_path / "data.csv", "-o", tmp_path / "store", "--label", "label")
    outcome = run("train", tmp_path / "store", "-o", tmp_path / "<u>", "--report", tmp_path / "report.html")
    page = Page(tmp_path / "report.html")
    assert outcome.status == 0 and not {"img", "u"} & set(page.tags)
    assert labels[0] in page.texts and f"kind=<img {labels[0]}>" in page.texts
    assert "\x1b" not in page.text + outcome.out + outcome.err and "\\x1b[31m" in page.text
    assert "training rows" in page.text


def test_a_refused_empty_model_has_a_report_too(store, model, valid, tmp_path):
    flags = ("--l1", 1e6, "--valid", valid, "--min-score", 0.6, "--report", tmp_path / "report.html")
    assert run("train", store, "-o", model, *flags).status == 3
    assert "Refused: accuracy is below --min-score 0.6" in Page(tmp_path / "report.html").text


@pytest.mark.parametrize("axis", [Axis(), Axis(from_zero=False), Axis(logarithmic=True), Axis(binary=True)])
@given(st.lists(st.just(0.0) | st.floats(1e-16, 1e15), min_size=1, max_size=5))
def test_every_point_is_drawn_inside_the_chart(axis, values):
    chart = line_chart("", Axis(), axis, {"line": enumerate(values)})
    heights = [height for _, height in chart.lines["line"]] if chart else []
    assert len(heights) == sum(value > 0 or not axis.logarithmic for value in values)
    assert all(0 <= height <= 250 for height in heights)
