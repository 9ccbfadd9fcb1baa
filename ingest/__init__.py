"""Files to a store. Internal: the public API is in `ooc`."""
