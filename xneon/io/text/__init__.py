"""Private: read delimited text, as loggers and spreadsheets write it.

``_open_sheet`` opens a file as a ``Sheet``, a table of cells. There are two readers behind it. The
careful reader (``_sheet``) has every rule, warning and refusal. The bulk reader (``_bulk`` and
``_scanner``) gives the same result faster, and can leave the numbers in the file (``_stored``).
``_layout`` finds the header, and ``_cells`` and ``_times`` parse single cells. ``_rows`` and
``_columns`` make a Dataset of the sheet.
"""
