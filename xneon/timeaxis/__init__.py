"""Private: all that is known of a time axis. Other parts ask here, and keep no rule of their own.

- ``_clock``: which dimensions are time axes, their offset from UTC, and times as users write them.
- ``_steps``: the step between timestamps, and the repair of times that a file has rounded.
- ``_labels``: time bounds, and which end of its span a timestamp marks.
- ``_axis``: one time axis in order, with the span that each row stands for.
- ``_windows``: periods, and which window a row falls into.
"""
