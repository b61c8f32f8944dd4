"""Private: uncertainties, their sources and flags, as variables beside the one they describe."""
