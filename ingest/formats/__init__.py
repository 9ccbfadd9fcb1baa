"""A reader for each format, all of which yield the same batches of rows.

A reader is a module, listed in base/formats.py. It has `read(source, recipe, reading)`, which yields batches before the
recipe's steps, and may have `resolve(recipe, source)` to settle what the flags leave open. Readers, and numpy, are
imported when they are first used.
"""

from ooc_ingest.base.reading import ByteRange, Reading
from ooc_ingest.formats.dispatch import describe_input, first_labels, read_batches, resolve_recipe
from ooc_ingest.formats.inputs import expand_inputs
from ooc_ingest.formats.source import Source
from ooc_ingest.formats.splitting import split_source

__all__ = [
    "ByteRange",
    "Reading",
    "Source",
    "describe_input",
    "expand_inputs",
    "first_labels",
    "read_batches",
    "resolve_recipe",
    "split_source",
]
