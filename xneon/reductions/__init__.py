"""Private: take means over windows of time or along a dimension, with their uncertainty."""
