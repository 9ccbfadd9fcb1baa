"""Dual coordinate ascent: solvers that go by row, for an L2 penalty with or without L1."""
