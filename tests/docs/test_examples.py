import json

import pytest

from tests.docs.pages import command, run_page


@pytest.mark.parametrize("page", ["tagging", "text", "retraining"])
def test_walk_through_runs_and_prints_what_it_shows(page, tmp_path, capfd):
    run_page(f"docs/{page}.md", tmp_path, capfd)
    assert list(tmp_path.glob("*.model"))


def test_taxonomy_page(tmp_path, capfd):
    run_page("docs/taxonomy.md", tmp_path, capfd)
    assert command(f"ooc-inspect '{tmp_path}/shop.model' --weights") == 0
    weights = [json.loads(line) for line in capfd.readouterr().out.splitlines()]
    largest = {row["feature"]: row["label"] for row in sorted(weights, key=lambda row: abs(row["weight"]))}
    assert largest["title=steel"] in ("Home", "Clothing") and largest["title=hose"] == "Home > Garden"
    assert {row["label"] for row in weights if row.get("own")} == {"Home"}
