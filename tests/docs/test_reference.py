import json
import re
from pathlib import Path

import pytest

from tests.docs.pages import FENCED, MODULES, PAGES, ROOT, command, read

FLAG = re.compile(r"(?<![\w-])--[a-z][a-z0-9-]*")


def section(title):
    return read("docs/commands.md").split(f"\n## {title}\n")[1].split("\n## ")[0]


def flags_in_help(name, capfd):
    assert command(f"ooc-{name} --help") == 0
    return set(re.findall(r"^  (?:-\w[^,\n]*, )?(--[a-z0-9-]+)", capfd.readouterr().out, re.MULTILINE))


@pytest.mark.parametrize("name", MODULES)
def test_reference_and_help_have_the_same_flags(name, capfd):
    flags, text = flags_in_help(name, capfd), section("Every command") + section(f"ooc-{name}")
    assert {"--memory", "--help"} < flags
    assert not flags - set(FLAG.findall(text))
    first_cells = " ".join(re.findall(r"^\| (`-[^|]*)", text, re.MULTILINE))
    assert not set(FLAG.findall(first_cells)) - flags


def test_every_example_uses_flags_that_exist(capfd):
    known = {name: flags_in_help(name, capfd) for name in MODULES}
    for page in PAGES:
        for name, rest in re.findall(rf"ooc-({'|'.join(MODULES)}) ([^`|\n]*)", read(page)):
            assert not set(FLAG.findall(rest)) - known[name], f"{page.name}: ooc-{name} {rest}"


@pytest.mark.parametrize(
    ("rows", "reading", "predicting"),
    [
        ("B-X 1:1\nI-X 2:1\nO 3:1\n\nO 3:1\nB-X 1:1\n", "--sequences", "--marginals"),
        ("a/b 1:1\na 2:1\nc 3:1\n", "--label-path /", "--marginals"),
        ("1,2 1:1\n2 2:1\n3 3:1\n", "", ""),
    ],
    ids=["chain", "tree", "multilabel"],
)
def test_reference_has_every_json_key(rows, reading, predicting, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    Path("rows").write_text(rows)
    for line in (
        f"ooc-ingest rows -o store --format libsvm {reading}",
        "ooc-train store -o model --l1 0.1 --path 2 --valid rows --trace trace",
        f"ooc-predict model rows --top 2 {predicting}",
        "ooc-eval model rows",
        "ooc-inspect store --verify",
        "ooc-inspect model",
    ):
        assert command(f"{line} --json") == 0
        result = json.loads(capfd.readouterr().out.splitlines()[0])
        objects = [result, *(item for name in ("path", "top", "batches") for item in result.get(name, []))]
        if line.startswith("ooc-train"):
            objects += map(json.loads, Path("trace").read_text().splitlines())
        documented = set(re.findall(r"`(\w+)`", section(line.split()[0])))
        assert not {key for item in objects for key in item} - documented, line


def test_config_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("job.toml").write_text(dict(FENCED.findall(read("docs/commands.md")))["toml"])
    Path("products.csv").write_text("category,title\nhat,red cap\nshoe,red boot\nbag,blue tote\n")
    assert command("ooc-ingest --config job.toml") == command("ooc-train --config job.toml") == 0
    assert Path("shop.model").is_file()


def anchors(page):
    titles = re.findall(r"^#+ (.*)", FENCED.sub("", read(page)), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_source_paths_resolve(page):
    prose = FENCED.sub("", read(page))
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists() and (not anchor or anchor in anchors(target)), link
    for path in re.findall(r"`((?:ooc|ingest|tests|tools|configs)/[\w./-]*)`", prose):
        assert (ROOT / path).exists(), path


def test_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in read("README.md")] == []
