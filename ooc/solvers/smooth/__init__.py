"""Solvers for a differentiable objective."""
