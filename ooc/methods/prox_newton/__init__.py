"""Proximal Newton for one-vs-rest models under L1, a block of labels at a time."""
