"""Write the parameters and references that several public docstrings share only once.

A line of a docstring that holds nothing but ``{key}`` is replaced by the entry of that key. The
entries here serve several parts of xneon. A module keeps those of its own topic itself.
"""

import re
from collections.abc import Callable, Mapping
from textwrap import dedent, indent
from typing import TypeVar

Documented = TypeVar("Documented")

_PLACEHOLDER = re.compile(r"^( *)\{(\w+)\}$", re.MULTILINE)

_RESULT = {
    "uncertainty": """
        uncertainty : {"none", "standard", "expanded", "budget"}, default "expanded"
            How much of the uncertainty comes back. ``"standard"`` gives ``<name>_uncertainty``.
            ``"expanded"`` adds the 95 % ``<name>_expanded_uncertainty`` and its coverage factor.
            ``"budget"`` also adds the contribution of each source. There is no uncertainty if
            neither an input nor the method has one.
        """,
    "name": """
        name : str, optional
            The name of the result. The names of its companions begin with it.
        """,
}

_QUALITY_CONTROL = {
    "period": """
        period : str or datetime.timedelta, default "30min"
            The length of a window, such as ``"30min"``, ``"1D"`` or ``"MS"`` (months). It must be
            a multiple of ``sample_period``, unless that is None.
        """,
    "origin": """
        origin : {"midnight", "first"}, default "midnight"
            Windows count from midnight on the data's own clock, or from the minute of the first
            reading.
        """,
    "thresholds": """
        thresholds : xneon.Thresholds or dict, optional
            The limits of the tests, where they are to differ from xneon's defaults.
        """,
    "replicates": """
        replicates : str or list of str, optional
            The sensors that the test ``consistency_max`` compares: a dimension, or a list of the
            other variables. By default it is the one dimension that is not of time, sites or
            heights.
        """,
    "sample_period": """
        sample_period : str, datetime.timedelta or None, optional
            The time between two readings, which is the length of a slot of the regular grid. With
            None it is found from the timestamps, for each stretch that has a rate of its own.
        """,
    "regularize": """
        regularize : {"first_valid", "first"}, default "first_valid"
            Which reading a slot takes if it has several: the first that is not missing, or simply
            the first.
        """,
    "grid_start": """
        start : str, datetime.datetime or numpy.datetime64, optional
            The first time of the grid. By default the grid begins with the first reading's slot.
        """,
    "grid_end": """
        end : str, datetime.datetime or numpy.datetime64, optional
            The grid ends before this time. By default it ends with the last reading's slot.
        """,
}

_REFERENCES = {
    "NEON_pressure": """
        NEON Algorithm Theoretical Basis Document: Barometric Pressure. NEON.DOC.000653, revision B.
        """,
    "GUM": """
        JCGM 100:2008. Evaluation of measurement data: Guide to the expression of uncertainty in
        measurement (GUM).
        """,
}

_SHARED = _RESULT | _QUALITY_CONTROL | _REFERENCES


def fill_docstring(*own: Mapping[str, str]) -> Callable[[Documented], Documented]:
    """Make a decorator that fills in the ``{key}`` lines of a function's or a class's docstring.

    ``own`` are the calling module's mappings from a key to its text. A key that is not in them is
    looked up in the entries that all modules share.
    """
    entries = dict(_SHARED)
    for more in own:
        entries.update(more)

    def entry(placeholder: re.Match[str]) -> str:
        margin, key = placeholder.groups()
        return indent(dedent(entries[key]).strip(), margin)

    def fill(documented: Documented) -> Documented:
        # Under python -OO there are no docstrings.
        if documented.__doc__ is not None:
            documented.__doc__ = _PLACEHOLDER.sub(entry, documented.__doc__)
        return documented

    return fill
