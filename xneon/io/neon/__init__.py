"""Private: NEON's downloads and calibration files."""
