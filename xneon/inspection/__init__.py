"""Private: tells what a Dataset offers, for notebooks and for the command."""
