"""From what the user named to sources: files, folders, archives and standard input."""

from __future__ import annotations

import glob
import os
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from pathlib import Path

from ooc_ingest.base.errors import DataError, UsageError
from ooc_ingest.base.limits import RowLimits
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.formats.detect import holds_rows
from ooc_ingest.formats.documents import Documents
from ooc_ingest.formats.listing import (
    Litter,
    is_note,
    refuse_mixed_parts,
    refuse_part_of_versioned_table,
    refuse_versioned_table,
)
from ooc_ingest.formats.source import Source, file_source, valid_name

Input = str | os.PathLike[str] | Source
Files = Callable[[], Iterator[Source]]  # listed anew each time, since they may be very many

_SAMPLE_FOLDERS, _SAMPLE_FILES = 8, 3


def expand_inputs(
    inputs: Iterable[Input] | Input, recipe: Recipe | None = None, memory: int | None = None
) -> list[Source]:
    """A source for each file, in the order given. A folder or an archive gives the files in it.

    Class folders give one source together. The recipe tells whether a folder may be those. `memory` is the
    budget of the process that reads, to which the limits on a row are fitted.
    """
    sources: list[Source] = []
    recipe, limits = recipe or Recipe(), RowLimits.within(memory)
    for item in _matched([inputs] if isinstance(inputs, str | os.PathLike | Source) else inputs):
        if isinstance(item, Source):
            sources.append(item)
        elif item == "-":
            if any(type(source) is Source and source.path is None for source in sources):
                raise UsageError("Standard input can be read only once. Give - once.")
            sources.append(Source("standard input"))
            sources[-1].limits = limits
        elif os.path.isdir(item):
            sources += _sources_of(os.fsdecode(item), *_folder_files(os.fsdecode(item), limits), recipe)
        elif inside := _in_archive(Path(item), limits):
            sources += _sources_of(os.fsdecode(item), *_members(*inside), recipe)
        else:
            sources += _unpacked(file_source(item, limits), recipe)
    if not sources:
        raise UsageError("There is no input. Give files, folders, or - for standard input.")
    return sources


def _matched(inputs: Iterable[Input]) -> Iterator[Input]:
    """With * and ? expanded, which Windows' shells and a config file leave to us. A name that exists is no pattern."""
    for item in inputs:
        found: list[Input] = []
        if not isinstance(item, Source) and {"*", "?"} & set(name := os.fsdecode(item)) and not os.path.lexists(name):
            paths = sorted(glob.glob(name.replace("[", "[[]")))
            found = [path for path in paths if not os.path.basename(path).startswith("~$")]  # Excel's lock files
        yield from found or [item]


def _sources_of(name: str, files: Files, litter: Litter, recipe: Recipe) -> list[Source]:
    if (first := next(files(), None)) is None:
        raise DataError(f"{name} holds no files to read. Check the path.")
    sources: list[Source]
    if recipe.format == "folders" or _are_class_folders(files, recipe):
        sources = [Documents(valid_name(name), files, recipe.label_path)]
    else:
        most = first.limits.row_files if first.member else sys.maxsize - 1
        found = list(islice(files(), most + 1))
        if len(found) > most:
            raise DataError(f"{name} has more files of rows than the limit of {most:,} for this --memory. Raise that.")
        found = _without_notes(found, litter)
        refuse_mixed_parts(name, (f"{file.folder}/{os.path.basename(file.name)}".lstrip("/") for file in found))
        sources = [source for file in found for source in _unpacked(file, recipe)]
    sources[0].note = f"{litter.note(valid_name(name))} {sources[0].note}".strip()
    return sources


def _without_notes(files: list[Source], litter: Litter) -> list[Source]:
    names = [os.path.basename(file.name) for file in files]
    if all(map(is_note, names)):
        return files
    for name in filter(is_note, names):
        litter.add(name)
    return [file for file, name in zip(files, names, strict=True) if not is_note(name)]


def _unpacked(file: Source, recipe: Recipe) -> list[Source]:
    """An archive in an archive is left for the reader to refuse."""
    if file.member or not _is_archive(file):
        return [file]
    return _sources_of(file.name, *_members(file, "", file.folder), recipe)


def _is_archive(file: Source) -> bool:
    return file.size is not None and (file.kind == "tar" or (file.kind == "zip" and not file.compression))


def _in_archive(path: Path, limits: RowLimits) -> tuple[Source, str] | None:
    """The archive and the rest of a path such as data.zip/train."""
    above = None if os.path.lexists(path) else next(filter(os.path.isfile, path.parents), None)
    if above is None or not _is_archive(archive := file_source(above, limits)):
        return None
    return archive, path.relative_to(above).as_posix() + "/"


def _members(archive: Source, inside: str, folder: str = "") -> tuple[Files, Litter]:
    from ooc_ingest.formats.archives import Member, list_archive

    litter = Litter()

    def is_wanted(name: str) -> bool:
        if not f"{name}/".startswith(inside):
            return False
        refuse_versioned_table(archive.name, name)
        return not any(map(litter.takes, name[len(inside) :].split("/")))

    entries = list_archive(archive, is_wanted)

    def members() -> Iterator[Source]:
        for entry in entries:
            member = Member(archive, entry)
            member.folder = f"{folder}/{entry.name[len(inside) :].rpartition('/')[0]}".strip("/")
            yield member

    return members, litter


def _folder_files(top: str, limits: RowLimits) -> tuple[Files, Litter]:
    refuse_part_of_versioned_table(top)
    if os.path.exists(os.path.join(top, "zarr.json")):
        raise UsageError(f"{top} is a store, not input. Give the files that hold the rows.")
    litter = Litter()

    def files_under(path: str, folder: str, above: tuple[str, ...]) -> Iterator[Source]:
        if os.path.realpath(path) in above:  # a link back up
            return
        try:
            names = sorted(os.listdir(path))
        except OSError as error:
            raise UsageError(f"{path} can't be listed: {error.strerror}. Check its permissions.") from None
        prefix = "" if path == os.curdir else os.path.join(path, "")
        for name in names:
            inner, below = f"{folder}/{valid_name(name)}".lstrip("/"), prefix + name
            if name in ("_delta_log", ".hoodie") or folder.endswith("metadata"):
                refuse_versioned_table(top, inner)
            if litter.takes(name):
                continue
            if not os.path.isdir(below):
                file = file_source(below, limits)
                file.folder = folder
                yield file
            elif os.path.exists(os.path.join(below, "zarr.json")):  # a store
                litter.add(name)
            else:
                yield from files_under(below, inner, (*above, os.path.realpath(path)))

    def files() -> Iterator[Source]:
        litter.clear()
        return files_under(str(Path(top)), "", ())

    return files, litter


def _are_class_folders(files: Files, recipe: Recipe) -> bool:
    """Whether there are several folders, whose files are mostly not in any format of rows."""
    if recipe.format not in ("auto", "fasttext") or recipe.template or recipe.sequences:
        return False
    if recipe.label not in (None, "label") or recipe.column_names or recipe.label_columns or recipe.label_sep:
        return False
    met: Counter[str] = Counter()
    sample = []
    for file in files():
        if file.folder and file.size and met[file.folder] < _SAMPLE_FILES:
            met[file.folder] += 1
            sample.append(file)
            if len(met) == _SAMPLE_FOLDERS:
                break
    if len(met) < 2 or any("=" in folder for folder in met):
        return False
    return 2 * sum(holds_rows(file, recipe) for file in sample) < len(sample)
