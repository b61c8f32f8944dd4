"""Private: tell what a Dataset offers, for notebooks and for the command ``xneon inspect``."""
