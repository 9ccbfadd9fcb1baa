"""A store by row, and the trainers that run dual coordinate ascent on it."""
