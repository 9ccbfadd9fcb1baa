"""Solving a model a block of labels at a time, as dual_cd and prox_newton do."""
