"""Private: regular grid, plausibility tests, despiking and windows."""
