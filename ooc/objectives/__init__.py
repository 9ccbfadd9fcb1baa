"""A store as something to minimise, inside the memory budget."""
