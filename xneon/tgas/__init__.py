"""Private: the code behind ``Dataset.tgas``."""
