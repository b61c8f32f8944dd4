"""Private: the equations, on SI numbers. No xarray, no dask, no units."""
