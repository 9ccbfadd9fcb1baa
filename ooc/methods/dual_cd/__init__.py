"""Dual coordinate ascent for the flat models, under L2 with or without L1."""
