"""Private: read NEON's downloads and calibration files.

``_open`` has ``open_neon``. ``_products`` describes the data products, ``_tables`` reads their text
files, ``_bundle`` reads the HDF5 files of the eddy covariance bundle, and ``_variables`` lays the
rows out as variables and coordinates.
"""
