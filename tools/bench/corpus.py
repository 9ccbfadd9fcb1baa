"""The task `kernel`: which folder of Linux's source tree is a passage from?

    python -m tools.bench.corpus linux-source-6.1.tar.xz FOLDER

It writes train.tsv and test.tsv, with the columns id, file, label and text. A file's passages all go to one of the two.
The archive is in Debian's package linux-source-6.1.
"""

import sys
import tarfile
import zlib
from collections.abc import Iterator
from itertools import islice
from pathlib import Path, PurePosixPath

SUFFIXES = {".c", ".h", ".S", ".dts", ".dtsi", ".rst", ".yaml", ".java"}
SHORTEST, LONGEST = 500, 4000  # characters in a passage
MOST_PASSAGES = 300  # of a file, since some generated headers are huge
TEST_SHARE = 40  # one file in so many
HEADER = "id\tfile\tlabel\ttext\n"


def passages(source: str) -> Iterator[str]:
    """Paragraphs are joined until they are long enough. Double quotes become single ones, so that a cell needs none."""
    passage = ""
    for paragraph in source.replace('"', "'").split("\n\n"):
        passage += " ".join(paragraph.split()) + " "
        if len(passage) >= SHORTEST:
            yield passage[:LONGEST].strip()
            passage = ""


def write_corpus(archive: Path, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    with (
        tarfile.open(archive, "r|*") as members,
        open(folder / "train.tsv", "w", encoding="utf-8") as training,
        open(folder / "test.tsv", "w", encoding="utf-8") as test,
    ):
        training.write(HEADER)
        test.write(HEADER)
        for member in members:
            path = PurePosixPath(*PurePosixPath(member.name).parts[1:])
            content = members.extractfile(member) if member.isfile() and path.suffix in SUFFIXES else None
            if content is None:
                continue
            checksum = zlib.crc32(bytes(path))
            file, label = f"f{checksum:08x}", "/".join(path.parts[:-1])
            table = test if checksum % TEST_SHARE == 0 else training
            after_licence = islice(passages(content.read().decode(errors="ignore")), 1, MOST_PASSAGES)
            table.writelines(f"{file}-{at}\t{file}\t{label}\t{text}\n" for at, text in enumerate(after_licence))


def write_share(table: Path, output: Path, share: float) -> Path:
    """The rows of that share of the files."""
    with table.open("rb") as lines, output.open("wb") as kept:
        kept.write(next(lines))
        kept.writelines(line for line in lines if int(line[1:9], 16) < share * (1 << 32))
    return output


if __name__ == "__main__":
    write_corpus(*map(Path, sys.argv[1:]))
