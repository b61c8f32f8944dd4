"""What one of xneon's own results is to the variables that it was made from."""

from collections.abc import Container

from xneon.meaning._attributes import Attrs, is_result

# The method of what a mean was taken of, or of a conversion that has been screened.
MEAN_OF = "mean_of"
MEAN = "mean over "
DEFLECTION = "deflection corrected after Philip (1961)"
IN_SITU = "in-situ sensitivity"
SCREENING = "plausibility tests, despiking"
# How the methods begin that give the same quantity at the same place, only better.
_CLEANING = (
    "NEON.DOC.000653 B, section 5",
    "NEON.DOC.000814",
    "Zhou et al.",
    DEFLECTION,
    SCREENING,
)
# This one corrects its input, but is still no measurement of the air temperature.
_CORRECTING = ("Ts = T",)


def method_behind(attrs: Attrs) -> str:
    """That of a result, or of the result that it is a mean of. A measurement's mean has none."""
    method = str(attrs.get(MEAN_OF, attrs["method"])) if is_result(attrs) else ""
    return "" if method.startswith(MEAN) else method


def is_converted(attrs: Attrs) -> bool:
    """Whether it is computed from other quantities or for another place, and so may be stale."""
    method = method_behind(attrs)
    return bool(method) and not method.startswith(_CLEANING)


def supersedes(attrs: Attrs, known: Container[str]) -> str:
    """The name of the variable that a result is a better version of, if there is one."""
    better = MEAN_OF not in attrs and method_behind(attrs).startswith((*_CLEANING, *_CORRECTING))
    return source_of(attrs, known) if better else ""


def source_of(attrs: Attrs, known: Container[str]) -> str:
    """The name of a result's subject, if it is ``known``. A name may have spaces in it."""
    name = str(attrs["inputs"])
    while name and name not in known:
        name = name.rpartition(" ")[0]
    return name


def is_mean(attrs: Attrs) -> bool:
    return is_result(attrs) and str(attrs["method"]).startswith(MEAN)
