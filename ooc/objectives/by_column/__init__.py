"""A store as whole columns, for one-vs-rest models under L1."""
