"""Proximal quasi-Newton on a working set of non-zero weights, for the sparse penalties."""
