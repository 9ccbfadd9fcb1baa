"""A reader for each format, all of which yield the same batches of rows."""
