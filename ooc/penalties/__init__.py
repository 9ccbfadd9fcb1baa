"""Penalties on the weights."""
