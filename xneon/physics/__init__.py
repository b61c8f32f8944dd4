"""Private: the equations, as plain functions that can be checked against their sources.

They take and return SI numbers, unless a docstring says otherwise, and know nothing of xarray, dask
or unit strings. The uncertainty engine differentiates them by calling them with stand-ins for the
numbers. So they choose between values with ``np.where``, and use ``if`` only on settings.
"""
