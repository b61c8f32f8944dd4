"""Private: settle what each variable is. No other part of xneon reads a name or a description."""
