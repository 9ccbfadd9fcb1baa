"""Everything dask: starting workers, partitions of a store, and objectives that run on them."""
