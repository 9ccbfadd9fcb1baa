"""Dual coordinate ascent for a linear-chain CRF."""
