"""Private: make one Dataset of many files, along time and site.

The parts pass through ``_clocks``, ``_series`` and ``_join``, in that order. ``_blocks`` builds the
arrays for ``_join``, and ``_results`` makes xneon's own results fit one another.
"""
