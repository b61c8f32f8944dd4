"""Hold the version of the package, and the versions of the format in which results are stored."""

__version__ = "0.3.0"

# A result states its format in the global attribute ``xneon_format``.
FORMAT_VERSION = 1
# This format adds a variable for each row of an uncertainty budget. Only a result that has such
# variables needs it.
FORMAT_WITH_PARTS = 2
