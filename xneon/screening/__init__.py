"""Private: quality control of any variable, with the defaults of its kind."""
