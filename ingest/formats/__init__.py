"""A reader for each format, all of which yield the same batches of rows.

A reader is a module named as its format. It has `read(source, recipe, reading)`, which yields batches before the
recipe's steps, and may have `resolve(recipe, source)` to settle what the flags leave open. Readers, and numpy, are
imported when they are first used.
"""

from ingest.formats.dispatch import read_batches, resolve_recipe
from ingest.formats.reading import ByteRange, Reading
from ingest.formats.source import Source, expand_inputs
from ingest.formats.splitting import split_source

__all__ = ["ByteRange", "Reading", "Source", "expand_inputs", "read_batches", "resolve_recipe", "split_source"]
