"""Empty lines at prediction, where each row must get its answer and nothing else may."""

from __future__ import annotations

from collections.abc import Iterator

from ooc_ingest.formats.decoding import Block, count_lines
from ooc_ingest.formats.source import Source

_LINES_A_BLOCK = 1 << 16


def without_last_empty_lines(blocks: Iterator[Block], source: Source) -> Iterator[Block]:
    """Empty lines are held back until something follows them, or until a pipe's writer waits for their answers."""
    held = first_held = 0

    def release() -> Iterator[Block]:
        nonlocal held
        for done in range(0, held, _LINES_A_BLOCK):
            yield Block(b"\n" * min(held - done, _LINES_A_BLOCK), first_held + done)
        held = 0

    for block in blocks:
        filled = len(block.data.rstrip(b" \t\n"))
        cut = block.data.index(b"\n", filled) + 1 if filled else 0
        if cut:
            yield from release()
            yield Block(block.data[:cut], block.first_line)
        if cut < len(block.data):
            first_held = first_held if held else block.first_line + count_lines(block.data[:cut])
            held += block.data.count(b"\n", cut)
            if source.is_waiting():
                yield from release()
