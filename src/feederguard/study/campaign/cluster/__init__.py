"""Making runs on Dask workers."""
