"""Private: list every kind of quantity and every gas, with its names, units and limits."""
