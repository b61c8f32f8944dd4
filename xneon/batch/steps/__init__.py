"""Private: runs the steps of a recipe on one input."""
