"""For the sparse solvers: screening, the working set's pack and the full scan."""
