"""Private: the code behind ``Dataset.shf``."""
