"""--format text: running text for a tagger. Each line is a sequence, which is split into tokens here."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator
from functools import cache

import numpy as np

from ooc_ingest.base.batch import Batch, Strings
from ooc_ingest.base.errors import DataError, UsageError
from ooc_ingest.base.reading import Reading
from ooc_ingest.features.recipe import Recipe
from ooc_ingest.features.template.expansion import Expander
from ooc_ingest.features.template.syntax import parse_template
from ooc_ingest.features.text.characters import pack
from ooc_ingest.features.text.scripts import UNSPACED
from ooc_ingest.formats.decoding import Block, text_blocks
from ooc_ingest.formats.lines.empty_lines import without_last_empty_lines
from ooc_ingest.formats.source import Source

_TOKEN = r"""(
    https?://[^\s<>"]*[^\s<>".,;:!?)\]'’”]              # a web address, less the punctuation after it
    | [\w.+-]{1,64}+@[\w-]++(?:\.[\w-]++)++              # an email address
    | (?:[^\W\dUNSPACED]\.){2,}+ | (?:Mrs?|Ms|Dr|Prof|St|Jr|Inc|Corp|Co|Ltd)\.     # U.S. and Mr.
    | \d++(?:[.,:/]\d++)++                               # 3.14, 1,000 and 10:30
    | (?i:n['’]t|(?<=\w)['’](?:s|re|ve|ll|d|m))\b         # the ends of don't and Ada's, as in the Penn Treebank
    | [@\#]?LETTERS(?:(?:[-&]|(?!['’](?i:s|re|ve|ll|d|m)\b)['’])LETTERS)*+
    | \.{2,}+ | -{2,}+
    | [\U0001f1e6-\U0001f1ff]{2}                          # a flag
    | \S(?:[MARKS\U0001f3fb-\U0001f3ff]|\u200d\S)*+       # any other character, with its marks or joined emoji
)"""
_LETTERS = r"(?:(?![nN]['’][tT]\b)[^\WUNSPACED][MARKS\u200c]*+)++"


def read(source: Source, recipe: Recipe, reading: Reading) -> Iterator[Batch]:
    if reading.labels_required:
        raise UsageError("--format text has no labels, so it is only for ooc-predict. Give a CoNLL file.")
    template = None if recipe.template is None else parse_template(recipe.template)
    if template is None or len(template.columns) > 1:
        raise UsageError(
            "--format text gives only words, and this model reads more for each token. Give input like its training "
            "data, or train on a CoNLL file of just words and tags."
        )
    expander = Expander(template, source.limits)
    size = max(reading.batch_nonzeros // max(expander.features_per_item, 1), 1)  # a token may be a single byte
    # The text is not composed, so that offsets count the characters as they were written.
    blocks = text_blocks(source, recipe.encoding, reading, size=size, compose=False)
    for block in without_last_empty_lines(blocks, source):
        for lines, first_line in _runs(block):
            yield _batch(lines, first_line, expander, source, reading)


@cache
def _token_pattern() -> re.Pattern[str]:
    marks = "".join(chr(code) for code in range(0x300, 0x10000) if unicodedata.category(chr(code))[0] == "M")
    bounds = zip(UNSPACED[::2], UNSPACED[1::2], strict=True)
    unspaced = "".join(f"{chr(start)}-{chr(stop - 1)}" for start, stop in bounds)
    pattern = _TOKEN.replace("LETTERS", _LETTERS).replace("MARKS", marks).replace("UNSPACED", unspaced)
    return re.compile(pattern, re.VERBOSE)


def _runs(block: Block) -> Iterator[tuple[list[str], int]]:
    """Yield runs of lines that have tokens, and each empty line alone, with the number of the first."""
    lines = block.data.decode().split("\n")[:-1]
    start = 0
    for stop in [*(index for index, line in enumerate(lines) if not line.strip()), len(lines)]:
        if start < stop:
            yield lines[start:stop], block.first_line + start
        if stop < len(lines):
            yield [lines[stop]], block.first_line + stop
        start = stop + 1


def _batch(lines: list[str], first_line: int, expander: Expander, source: Source, reading: Reading) -> Batch:
    most = expander.most_items
    parts = _token_pattern().split("\n".join(lines), maxsplit=most + 1)  # gaps and tokens in turn
    tokens = parts[1::2]
    spans = np.cumsum(np.fromiter(map(len, parts), np.int64, len(parts)))[:-1].reshape(-1, 2)
    line_starts = np.cumsum([0, *(len(line) + 1 for line in lines)])
    sequence_indptr = np.searchsorted(spans[:, 0], line_starts)
    line_of = np.repeat(np.arange(len(lines)), np.diff(sequence_indptr))
    batch = expander.expand_strings(tokens * len(expander.columns), sequence_indptr) if len(tokens) <= most else None
    if batch is None:
        longest = max(range(len(lines)), key=lambda index: len(lines[index]))
        raise DataError(
            f"{source.name}, line {first_line + longest}: the line is over the limit of {most:,} tokens, or has too "
            f"many features. Put each sentence on a line of its own.{source.limits.remedy}"
        )
    batch.source, batch.lines = source.name, first_line + line_of
    batch.text = pack(tokens) if reading.echo else None
    batch.token_spans, batch.sentences = spans - line_starts[line_of, None], Strings.of(lines)
    return batch
