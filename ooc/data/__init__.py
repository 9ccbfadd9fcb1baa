"""A store as the methods see it: choosing columns, scaling, row blocks and spilling."""
