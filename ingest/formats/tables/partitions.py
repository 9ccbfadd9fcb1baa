"""Folders named `key=value`, in which Spark, Hive, pandas and polars keep a column that the files under them share."""

from __future__ import annotations

import re
from collections.abc import Collection
from urllib.parse import unquote

from ooc_ingest.features.text.characters import clean
from ooc_ingest.formats.source import Source

_MISSING = "__HIVE_DEFAULT_PARTITION__"


def partition_of(source: Source, named: Collection[str]) -> dict[str, str]:
    """Each key below the folder that was given, with its value. Above that, only keys that the recipe has `named`."""
    above = _pairs(str(source.path.parent)) if source.path else {}
    return {key: value for key, value in above.items() if key in named} | _pairs(getattr(source, "folder", ""))


def _pairs(folder: str) -> dict[str, str]:
    parts = (name.partition("=") for name in re.split(r"[/\\]", folder))
    return {
        clean(unquote(key)): "" if value == _MISSING else unquote(value) for key, mark, value in parts if key and mark
    }
