"""Private: logger and spreadsheet tables."""
