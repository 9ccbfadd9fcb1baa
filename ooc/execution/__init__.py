"""Running work on threads or on dask."""
