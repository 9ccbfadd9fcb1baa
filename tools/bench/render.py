"""Markdown tables and plots from whichever cases have results."""

import json
import re
import subprocess
from collections import defaultdict
from pathlib import Path
from typing import Any

from tools.bench.environments import python_of
from tools.bench.measure import ROOT
from tools.bench.session import Settings

MARKED = re.compile(r"(<!-- table: (\S+) -->\n).*?(<!-- end -->)", re.DOTALL)


def markdown(rows: list[dict[str, str]]) -> str:
    heads = list(dict.fromkeys(head for row in rows for head in row))
    lines = [heads, ["---"] * len(heads), *([row.get(head, "").replace("|", r"\|") for head in heads] for row in rows)]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def tables(records: list[dict[str, Any]]) -> dict[str, str]:
    rows, machines = defaultdict(list), {record["machine"] for record in records}
    for row in (row for record in records for row in record["rows"]):
        rows[row["table"]].append(row["cells"])
    # Several cases train one task; its costs are listed once.
    rows["commands"] = list({row["Task"]: row for row in rows["commands"]}.values())
    found = {name: markdown(cells) for name, cells in rows.items() if cells}
    return found | {"machine": "".join(f"{machine}\n" for machine in sorted(machines))}


def refreshed(page: str, found: dict[str, str]) -> str:
    """The page with each marked table replaced. One without a result stays as it is."""
    return MARKED.sub(lambda mark: mark[1] + found[mark[2]] + mark[3] if mark[2] in found else mark[0], page)


def render(settings: Settings, names: list[str], docs: Path | None) -> Path:
    """Write every table to one file, which is returned. With `docs`, its pages get their marked tables."""
    paths = [path for name in names if (path := settings.results / f"{name}.json").exists()]
    found = tables([json.loads(path.read_text()) for path in paths])
    everything = settings.results / "tables.md"
    everything.write_text("\n".join(f"<!-- table: {name} -->\n{table}<!-- end -->\n" for name, table in found.items()))
    for page in docs.glob("*.md") if docs else []:
        if (text := refreshed(page.read_text(), found)) != page.read_text():
            page.write_text(text)
    plots = settings.results / "plots"
    subprocess.run([python_of("peers", settings.work), "-m", "tools.bench.plots", plots, *paths], cwd=ROOT, check=True)
    return everything
