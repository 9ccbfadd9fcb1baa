"""For the smooth solvers: every weight in play, in vectors that may spill."""
