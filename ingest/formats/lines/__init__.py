"""Formats with an example, or a sequence's item, on each line."""
