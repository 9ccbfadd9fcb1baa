"""Formats with named columns. All of them give the same features for the same table."""
