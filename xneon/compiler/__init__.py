"""Private: traces a NumPy function, differentiates it and runs it. No xarray, no CF."""
