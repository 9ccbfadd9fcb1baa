"""A data frame, saved or held in each way that a table can be."""

import pyarrow as pa

from ooc_ingest.formats.memory.sources import FrameSource, RowSource


def _saved(name, write):
    def saved(folder, frame):
        write(frame, folder / name)
        return folder / name

    return saved


FILES = {
    "csv": _saved("d.csv", lambda frame, path: frame.to_csv(path, index=False)),
    "tsv": _saved("d.tsv", lambda frame, path: frame.to_csv(path, sep="\t", index=False)),
    "jsonl": _saved(
        "d.jsonl", lambda frame, path: frame.to_json(path, orient="records", lines=True, date_format="iso")
    ),
    "json": _saved("d.json", lambda frame, path: frame.to_json(path, orient="records", date_format="iso")),
    "parquet": _saved("d.parquet", lambda frame, path: frame.to_parquet(path)),
    "xlsx": _saved("d.xlsx", lambda frame, path: frame.to_excel(path, index=False, engine="openpyxl")),
}
TABLES = FILES | {
    "pandas": lambda _, frame: FrameSource(frame),
    "arrow": lambda _, frame: FrameSource(pa.Table.from_pandas(frame)),
    "rows": lambda _, frame: RowSource(frame.astype(object).where(frame.notna(), None).to_dict("records")),
}
