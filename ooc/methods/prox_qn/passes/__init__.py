"""Passes over the working set's columns: packing them into tiles, and the products with weights and residuals."""
