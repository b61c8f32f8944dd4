"""Private: record a NumPy function, differentiate it and run it. It knows no xarray and no CF."""
