"""Private: all that is known of a time axis. Other parts ask here, and keep no rule of their own.

- ``_dimensions``: which dimensions are time axes.
- ``_clock``: the clock's offset from UTC, and times as users write them.
- ``_steps``: the stretches in which the step between timestamps is constant.
- ``_labels``: bounds, and which end of its span a timestamp marks.
- ``_axis``: one time axis in order, with the span that each row stands for.
- ``_windows``: periods, and which window a row falls into.
- ``_stored``: times that a file has rounded, and times packed to travel in a task.
"""
