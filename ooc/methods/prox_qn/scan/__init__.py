"""The search of the other columns for weights that should enter the working set."""
