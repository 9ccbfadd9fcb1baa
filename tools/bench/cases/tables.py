"""A generated click log from each kind of table: ingest and prediction, beside Vowpal Wabbit's one pass."""

import sys
from pathlib import Path
from typing import Any

import numpy as np

from tools.bench.cases.case import Case
from tools.bench.cases.streaming import vw
from tools.bench.session import Session
from tools.bench.wording import seconds, size, times

ROWS, SHEET_ROWS = 1_000_000, 20_000
CATEGORY_SIZES = np.geomspace(5, 2_000_000, 20).astype(int)
# Times ingest and prediction of a frame that is already in memory.
FRAME = """
import json, sys, time, pandas, ooc
frame, model = pandas.read_parquet(sys.argv[1]), ooc.load(sys.argv[3])
model.predict(frame[:100])
start = time.process_time()
ooc.ingest(frame, sys.argv[2], overwrite=True, memory="512MB", threads=1)
middle = time.process_time()
model.predict(frame)
print(json.dumps({"ingest": middle - start, "predict": time.process_time() - middle}))
"""


def click_log(rows: int) -> Any:
    """Twenty columns of long-tailed categories, and three of numbers."""
    import pandas as pd

    random = np.random.default_rng(0)
    ranks = [(count ** random.random(rows) ** 2).astype(int) for count in CATEGORY_SIZES]
    columns: dict[str, Any] = {"label": (random.random(rows) < 0.01 * ranks[0]).astype(int)}
    columns |= {f"c{index}": "v" + pd.Series(rank).astype(str) for index, rank in enumerate(ranks)}
    columns["price"] = random.lognormal(3, 1, rows).round(2)
    return pd.DataFrame(columns | {"age": random.integers(16, 80, rows), "visits": random.geometric(0.3, rows)})


def write_vw(frame: Any, path: Path) -> Path:
    cells = [name + ("=" if name.startswith("c") else ":") + frame[name].astype(str) for name in frame.columns[1:]]
    lines = ((2 * frame.label - 1).astype(str) + " |").str.cat(cells, sep=" ")
    path.write_text("\n".join(lines) + "\n")
    return path


def tables(session: Session) -> None:
    frame, folder = click_log(ROWS // 100 if session.settings.quick else ROWS), session.scratch
    store, model = folder / "store", folder / "model"
    sheet = frame[: len(frame) * SHEET_ROWS // ROWS]
    frame.to_csv(folder / "clicks.csv", index=False)
    frame.to_parquet(folder / "clicks.parquet")
    frame.to_json(folder / "clicks.jsonl", orient="records", lines=True)
    sheet.to_excel(folder / "clicks.xlsx", index=False, engine="openpyxl")
    session.ooc("ingest", folder / "clicks.xlsx", "-o", store, "--overwrite")
    session.ooc("train", store, "-o", model, "--model", "logistic", "--l2", 1, "--scale", "maxabs")
    peer = vw(session, "-d", write_vw(frame, folder / "clicks.vw"), "--loss_function", "logistic")

    def report(source: str, rows: int, ingest: float, predict: float, peak: str) -> None:
        cells = {"From": source, "Rows": f"{rows:,}", "Ingest": seconds(ingest), "Predict": seconds(predict)}
        ratio = peer.cpu_seconds / len(frame) / (ingest / rows)
        session.row("tables", cells | {"Peak": peak, "Ingest's speed over Vowpal Wabbit's": times(ratio)})

    for source, ending in (("CSV", "csv"), ("Parquet", "parquet"), ("JSON Lines", "jsonl"), ("xlsx", "xlsx")):
        path = folder / f"clicks.{ending}"
        ingest = session.ooc("ingest", path, "-o", store, "--overwrite")
        predict = session.ooc("predict", model, path, output=folder / "answers")
        peak = size(max(ingest.peak_bytes, predict.peak_bytes))
        report(source, ingest.summary["rows"], ingest.cpu_seconds, predict.cpu_seconds, peak)
    timed = session.run(sys.executable, "-c", FRAME, folder / "clicks.parquet", store, model).summary
    report("A pandas frame", len(frame), timed["ingest"], timed["predict"], "")


CASES = {"tables": Case(tables, 1.5, "a click log from CSV, Parquet, JSON Lines, xlsx and a frame")}
