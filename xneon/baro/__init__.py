"""Private: the code behind ``Dataset.baro``."""
