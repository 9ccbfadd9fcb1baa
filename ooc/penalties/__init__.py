"""Penalties on the weights: a file for each term, and their sum in base.py."""
