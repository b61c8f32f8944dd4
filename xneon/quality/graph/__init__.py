"""The dask graph of quality control: passes over each sensor's series, chunk by chunk."""
