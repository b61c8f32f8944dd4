"""Private: read unit strings, and take pint's units off arrays and put them back."""
