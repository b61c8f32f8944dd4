"""Private: writes results as netCDF or CSV, whole or not at all."""
