"""Solving a model a block of labels at a time: sharing out the blocks and the time, and keeping their weights."""
