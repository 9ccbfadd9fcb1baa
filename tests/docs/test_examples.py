import json

import pytest

from tests.docs.pages import command, run_page


@pytest.mark.parametrize("page", ["tagging", "text", "tables", "retraining", "predicting"])
def test_walk_through_runs_and_prints_what_it_shows(page, tmp_path, capfd):
    run_page(f"docs/{page}.md", tmp_path, capfd)
    assert list(tmp_path.glob("*.model"))


@pytest.mark.parametrize("page", ["auto", "methods", "large", "coming-from", "templates"])
def test_a_page_that_assumes_files_runs_on_some(page, tmp_path, capfd):
    things = [("hat", "cap beret"), ("shoe", "boot sandal"), ("bag", "tote satchel")]
    rows = [(label, f"size{row} {words.split()[row % 2]}") for row in range(60) for label, words in things]
    (tmp_path / "exports").mkdir()
    (tmp_path / "exports" / "1.csv").write_text("category,text\n" + "".join(f"{a},{b}\n" for a, b in rows))
    for name in ("train.txt", "test.txt"):
        (tmp_path / name).write_text("".join("The DT B-NP\ncat NN I-NP\nsat VBD B-VP\n\n" for _ in range(30)))
    (tmp_path / "template").write_text("U00:%x[0,0]\nB\n")
    if page != "large":
        assert command(f"ooc-ingest '{tmp_path}/exports' -o '{tmp_path}/shop.store' --label category") == 0
    run_page(f"docs/{page}.md", tmp_path, capfd)
    assert [*tmp_path.glob("*model"), *tmp_path.glob("*store")]


def test_taxonomy_page(tmp_path, capfd):
    run_page("docs/taxonomy.md", tmp_path, capfd)
    assert command(f"ooc-inspect '{tmp_path}/shop.model' --weights") == 0
    weights = [json.loads(line) for line in capfd.readouterr().out.splitlines()]
    largest = {row["feature"]: row["label"] for row in sorted(weights, key=lambda row: abs(row["weight"]))}
    assert largest["title=steel"] in ("Home", "Clothing") and largest["title=hose"] == "Home > Garden"
    assert {row["label"] for row in weights if row.get("own")} == {"Home"}
