"""Out-of-core training of sparse linear models."""

__version__ = "0.1.0"
