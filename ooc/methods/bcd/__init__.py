"""Block coordinate descent over features, on the working sets of prox_qn."""
