"""Private: NEON downloads, logger tables, calibration files and atomic writing."""
