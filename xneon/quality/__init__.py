"""Private: the quality control of any variable, as NEON's pipeline does it.

- ``_control``: ``xneon.screen`` and ``xneon.process``, and the steps of one such call.
- ``_thresholds``: the caller's thresholds, and the defaults of each kind of variable.
- ``_grid``: the slots and windows of a whole series, and its split into blocks.
- ``_slots``: the slots of one block, and the statistics of its windows.
- ``_checks``: the tests.
- ``_pipeline``: the tasks that calibrate, test and sum up each block.
- ``_graph``: the dask graph that runs those tasks for every sensor.
- ``_product``: the Dataset that is made of their results.
- ``_availability``: how much of each month a finished result covers.
"""
