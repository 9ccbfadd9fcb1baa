"""numba's compiler, less the work that kernels don't need."""
