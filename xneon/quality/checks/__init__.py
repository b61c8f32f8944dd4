"""Private: the tests that flag single readings."""
