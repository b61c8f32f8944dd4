"""Private: settles what each variable is. Nothing else reads a name or a description."""
