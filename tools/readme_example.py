"""The README's example, typed into the system's own shell."""

import csv
import os
import random
import subprocess
from pathlib import Path

from tools.environment import ROOT

_PRODUCTS = {"Home > Garden": "hose rake seeds", "Home > Kitchen": "pan knife whisk", "Clothing > Shoes": "boot sandal"}


def _write_table(path: Path, rows: int, labelled: bool = True) -> None:
    generator = random.Random(rows)
    table = [("id", "title", "label")]
    for number, category in enumerate(generator.choices(list(_PRODUCTS), k=rows)):
        words = [*generator.sample(["red", "large", "steel", "light", "new"], 2), *_PRODUCTS[category].split()]
        table.append((f"p{rows}-{number}", " ".join([*words[:2], generator.choice(words[2:])]), category))
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows(row if labelled else row[:-1] for row in table)


def run_example(folder: Path, scripts: Path) -> None:
    """Run it on generated products, with the commands that are in `scripts`, and check the model's answers."""
    _write_table(folder / "products.csv", 300)
    _write_table(folder / "test.csv", 50)
    _write_table(folder / "new.csv", 5, labelled=False)
    variables = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    variables["PATH"] = f"{scripts}{os.pathsep}{variables['PATH']}"
    printed = {}
    for line in (ROOT / "README.md").read_text(encoding="utf-8").splitlines():
        if line.startswith("ooc-"):
            print(f"$ {line}", flush=True)
            output = subprocess.check_output(line, shell=True, cwd=folder, env=variables, encoding="utf-8")
            printed[line.split()[0]] = output
            print(output, end="", flush=True)
    answers = printed["ooc-predict"].splitlines()
    scores = dict(line.split(maxsplit=1) for line in printed["ooc-eval"].splitlines() if line.startswith("accuracy"))
    if len(answers) != 5 or not all(" > " in answer for answer in answers) or float(scores["accuracy"]) < 0.95:
        raise RuntimeError("The README's example ran, but its model gives wrong answers.")
