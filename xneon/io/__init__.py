"""Private: bytes to Datasets and back."""
