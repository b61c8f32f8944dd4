"""The version of the package and of the files it writes."""

__version__ = "0.3.0"

# The second adds a variable for each row of a budget. Only a result that has those needs it.
FORMAT_VERSION, FORMAT_WITH_PARTS = 1, 2
