"""Private: say what each producer's files are known to mean. One TOML file is one dialect."""
