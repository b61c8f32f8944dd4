"""Private: read files into Datasets, and write Datasets to files. Start with ``_open``."""
