"""Private: finds inputs, reads units and flags, describes outputs."""
