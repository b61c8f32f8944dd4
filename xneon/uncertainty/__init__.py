"""Private: declare uncertainties, and propagate them through a model over NumPy or dask arrays."""
