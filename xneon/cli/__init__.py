"""Provide the ``xneon`` command. Nothing here is public in Python."""
