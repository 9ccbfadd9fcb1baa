"""Data that the caller holds in memory."""
