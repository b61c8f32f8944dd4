"""Private: reads unit strings, and takes pint off arrays and puts it back."""
