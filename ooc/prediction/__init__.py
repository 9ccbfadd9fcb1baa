"""A model and batches of rows to predictions, a tile of rows at a time, inside a memory budget."""
