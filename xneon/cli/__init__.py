"""Private: the ``xneon`` command."""
