"""Private: reads and checks a recipe."""
