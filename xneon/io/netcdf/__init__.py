"""The netCDF library, and reading with it."""
