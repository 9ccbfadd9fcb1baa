"""What the names in a folder or an archive tell: which files are litter, and when the rest must not all be read."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable
from pathlib import Path

from ooc_ingest.base.errors import DataError
from ooc_ingest.base.escaping import quoted

_LITTER = re.compile(
    r"""
    \.DS_Store | \._.* | __MACOSX | \.localized | \.Trash.* | \.Spotlight-V100 | \.fseventsd | Icon\r   # macOS
    | Thumbs\.db | desktop\.ini | \.directory                                      # other desktops
    | \.git | \.git(?:ignore|keep|attributes|modules|hub) | \.keep | \.svn | \.hg | \.dvc | \.dvcignore
    | \.ipynb_checkpoints | __pycache__ | \.cache | \.idea | \.vscode
    | ~\$.* | .*~ | \.~lock\..* | \.\#.* | \..*\.sw[op]                            # editors' locks and backups
    | _SUCCESS | _temporary | _(?:started|committed)_.* | _(?:common_|spark_)?metadata | \..*\.crc   # Spark, Hadoop
    | \..*\.(?:tmp|lock|state|part|partial|inprogress)\b.* | .*\._COPYING_         # still being written
    | \..+\.\w+\.[A-Za-z0-9]{6}                                                    # by rsync
    """,
    re.VERBOSE | re.DOTALL,
)
_NOTES = re.compile(r"(?:readme|licen[cs]e|copying|changelog)(?:\.(?:txt|md|rst|pdf|html))?", re.IGNORECASE)
_PART = re.compile(
    r"(?<![a-z])(?:(train)(?:ing)?|test(?:ing|[ab])?|valid(?:ation)?|val|dev(?:el)?|eval|holdout)(?:set|data)?(?![a-z])"
)
_VERSIONED = {
    "Delta": re.compile(r"(?:^|/)_delta_log(?:/|$)"),
    "Hudi": re.compile(r"(?:^|/)\.hoodie(?:/|$)"),
    "Iceberg": re.compile(r"(?:^|/)metadata/[^/]*\.metadata\.json(?:\.gz)?$"),
}
_LISTED = 3


class Litter:
    """Counts what a listing passed over."""

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self._count = 0
        self._names: dict[str, None] = {}

    def add(self, name: str) -> None:
        self._count += 1
        if len(self._names) < _LISTED:
            self._names[name] = None

    def takes(self, name: str) -> bool:
        """Whether a file or folder of this name is litter. If so, it is counted."""
        if found := _LITTER.fullmatch(name):
            self.add(name)
        return bool(found)

    def note(self, place: str) -> str:
        if not self._count:
            return ""
        examples = ", ".join(map(quoted, self._names))
        return f"Passed over {self._count:,} file(s) or folder(s) in {place} that hold no data, such as {examples}."


def is_note(name: str) -> bool:
    """Whether a file is a README or the like."""
    return bool(_NOTES.fullmatch(name))


def refuse_versioned_table(place: str, path: str) -> None:
    """Such a table keeps the files of its earlier versions, and only its log says which are current."""
    for kind, marker in _VERSIONED.items():
        if marker.search(path):
            raise DataError(
                f"{place} holds files of a table in the {kind} format, which also keeps its deleted and replaced rows. "
                f"Export the current rows, as with Spark's `spark.read.format('{kind.lower()}').load(TABLE)"
                ".write.parquet(FOLDER)`, and give that folder."
            )


def refuse_part_of_versioned_table(folder: str) -> None:
    """A table's partitions, and Iceberg's `data`, lie beside its log."""
    path = Path(os.path.abspath(folder))
    while "=" in path.name or path.name == "data":
        path = path.parent
        for pattern in ("_delta_log", ".hoodie", "metadata/*.metadata.json"):
            if marker := next(path.glob(pattern), None):
                refuse_versioned_table(folder, marker.relative_to(path).as_posix())


def refuse_mixed_parts(place: str, paths: Iterable[str]) -> None:
    """Stop if some of the paths within `place` are named for training, and others for testing or validation."""
    training: dict[str, None] = {}
    held_out = ""
    for path in paths:
        names = path.split("/")
        for depth in range(len(names), 0, -1):  # the last word counts: train_test_split/train.csv is for training
            if words := _PART.findall(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", names[depth - 1]).lower()):
                part = f"{place.rstrip('/')}/{'/'.join(names[:depth])}"
                if words[-1]:
                    training[part] = None
                else:
                    held_out = held_out or part
                break
    if training and held_out:
        first, *others = training
        more = f" and {len(others):,} more like it" if others else ""
        raise DataError(
            f"{place} has both a training part and one that is held out, {held_out}. Give only the part that you "
            f"mean: for training, {first}{more}. To read both, give the path of each."
        )
