"""Softmax and tree losses with many outputs: exact passes by leaf, and a sampled model of the loss between them."""
