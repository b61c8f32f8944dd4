"""Run a recipe over an archive of inputs, on a dask cluster. Only ``xneon.reprocess`` is public."""
