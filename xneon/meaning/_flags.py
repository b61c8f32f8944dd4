"""Tells which variables are quality flags, and which of a flag's meanings are sound."""

import re

from xneon.catalog._kind import names
from xneon.meaning._attributes import Attrs

_FLAG_ATTRIBUTES = ("flag_meanings", "flag_values", "flag_masks", "flag_method")
_IN_A_NAME = frozenset(names("qc qf flag flags quality status"))
_IN_A_TITLE = frozenset(names("flag flags quality"))

_SOUND_WORDS = frozenset(
    names(
        "good pass passed passes ok okay valid best accepted acceptable normal nominal fine clean"
    )
)
_SOUND_MEANINGS = names(
    "no_error no_errors no_problem no_problems no_flag no_flags no_issue no_issues unflagged"
    " not_flagged none"
)
_NEGATIONS = frozenset(names("not no non outside out above below than exceeds"))
_UNSOUND_PARTS = names("bad fail reject suspect invalid missing poor discard error")
_UNTESTED_MEANINGS = names("not_evaluated not_tested not_checked unchecked untested")


def is_flag(name: str, attrs: Attrs) -> bool:
    """Whether an ancillary variable holds quality flags."""
    return (
        any(key in attrs for key in _FLAG_ATTRIBUTES)
        or str(attrs.get("standard_name", "")).endswith(("quality_flag", "status_flag"))
        or not _IN_A_NAME.isdisjoint(name.lower().split("_"))
        or name.endswith(("QC", "QF"))
        or not _IN_A_TITLE.isdisjoint(re.findall(r"\w+", str(attrs.get("long_name", "")).lower()))
    )


def is_untested(meaning: str) -> bool:
    return meaning in _UNTESTED_MEANINGS or meaning.startswith(("no_qc", "qc_not_"))


def is_sound(meaning: str) -> bool:
    """Whether one of ``flag_meanings`` lets a value pass."""
    meaning = meaning.lower()
    if is_untested(meaning) or meaning in _SOUND_MEANINGS:
        return True
    words = meaning.split("_")
    praised = not _SOUND_WORDS.isdisjoint(words) or words[-2:] == ["high", "quality"]
    # "valid_min" and "valid_max" name a limit that was passed.
    negated = not _NEGATIONS.isdisjoint(words[:-1]) or "valid_m" in meaning
    return praised and (not negated or meaning.startswith(("no_", "not_flagged")))


def is_unsound(meaning: str) -> bool:
    """Whether a meaning says outright that a value is bad."""
    return any(part in meaning.lower() for part in _UNSOUND_PARTS)
