"""Trust-region Newton and L-BFGS under L2 alone, with dense vectors that may spill."""
