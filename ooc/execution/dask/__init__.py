"""Everything dask: starting workers, sending them tasks, and partitions of a store."""
