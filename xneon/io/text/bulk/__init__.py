"""Private: reads the plain lines of a table in bulk, and only the columns that are wanted."""
