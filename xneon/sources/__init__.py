"""Private: sources of uncertainty, and how a budget stores them."""
