"""Losses, a file each: a tile of scores in, its value and residual out. They know no files."""
