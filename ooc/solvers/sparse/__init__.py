"""Solvers that keep a working set of non-zero weights."""
