"""Private: turns a model into its value, sensitivities and companions, over NumPy or dask."""
