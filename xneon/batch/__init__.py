"""Private: recipes on a dask cluster."""
