"""Private: names and describes results."""
