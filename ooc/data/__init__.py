"""A store as an objective: the memory plan, the working set's pack and the full scan."""
