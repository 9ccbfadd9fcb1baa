"""A working set that has outgrown memory, in scratch files."""
