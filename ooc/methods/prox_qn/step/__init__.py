"""The quasi-Newton step: the L-BFGS model and its penalised minimum."""
