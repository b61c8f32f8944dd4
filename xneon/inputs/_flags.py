"""Reads other people's quality flags, and describes xneon's own."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xneon._errors import InputError

_SOUND = re.compile(
    r"(.*_)?(good|pass(ed|es)?|ok(ay)?|valid|best|accept(ed|able)|normal|nominal|fine|clean)(_.*)?"
    r"|(.*_)?high_quality|no_(errors?|problems?|flags?|issues?)|(un|not_)flagged|none"
)
_NEGATED = re.compile(r"(.*_)?(not|no|non|outside|out|above|below|than|exceeds)_.*|.*valid_m.*")
_UNSOUND = re.compile(r"(?i).*(bad|fail|reject|suspect|invalid|missing|poor|discard|error).*")
_UNTESTED = re.compile(r"not_(evaluated|tested|checked)|no_qc.*|un(checked|tested)|qc_not_.*")


def is_flag(name: str, attrs: Mapping[Any, Any]) -> bool:
    """Whether an ancillary variable holds quality flags."""
    return (
        any(key in attrs for key in ("flag_meanings", "flag_values", "flag_masks", "flag_method"))
        or str(attrs.get("standard_name", "")).endswith(("quality_flag", "status_flag"))
        or re.search(r"(?i:(^|_)(qc|qf|flags?|quality|status)(_|$))|Q[CF]$", name) is not None
        or re.search(r"(?i)\b(flags?|quality)\b", str(attrs.get("long_name", ""))) is not None
    )


def _is_sound(meaning: str) -> bool:
    meaning = meaning.lower()
    if _UNTESTED.fullmatch(meaning) or meaning.startswith(("no_", "not_flagged")):
        return bool(_UNTESTED.fullmatch(meaning) or _SOUND.fullmatch(meaning))
    return bool(_SOUND.fullmatch(meaning)) and not _NEGATED.fullmatch(meaning)


def flagged(name: str, flag: xr.Variable) -> xr.Variable:
    """An array that is not zero where the flag objects. A missing flag objects."""
    if flag.dtype.kind not in "biuf":
        raise InputError(
            f"The flag {name!r} holds {flag.dtype} values. Recode it as numbers, 0 for good data, "
            "or take it out of ancillary_variables."
        )
    meanings = str(flag.attrs.get("flag_meanings", "")).split()
    values, masks = (_numbers(flag.attrs.get(key)) for key in ("flag_values", "flag_masks"))
    codes = values or masks
    if not meanings or not codes:
        return flag
    if len(meanings) != len(codes):
        raise InputError(
            f"The flag {name!r} has {len(meanings)} flag_meanings for {len(codes)} codes. "
            "Correct the attributes, or remove them so that any value but 0 counts as flagged."
        )
    sound = [_is_sound(meaning) for meaning in meanings]
    if masks:
        bits = flag.fillna(0).astype(np.int64)
        objects: xr.Variable = flag.isnull()
        for index, mask in enumerate(masks):
            if not sound[index]:
                objects = objects | ((bits & mask) == values[index] if values else bits & mask != 0)
        return objects
    good = [code for code, ok in zip(values, sound, strict=True) if ok]
    if not any(ok and not _UNTESTED.fullmatch(m) for m, ok in zip(meanings, sound, strict=True)):
        # No meaning is known to be good. Then 0 is, unless it is known to be bad.
        bad = {code for code, m in zip(values, meanings, strict=True) if _UNSOUND.fullmatch(m)}
        good += sorted(set(values) - bad) if 0 in bad else [0]
    if not good:
        return xr.ones_like(flag)
    if set(good) == {0}:
        return flag
    objects = flag != good[0]
    for code in good[1:]:
        objects = objects & (flag != code)
    return objects


def _numbers(codes: Any) -> list[int]:
    if codes is None:
        return []
    if isinstance(codes, str):
        return [int(code) for code in re.findall(r"-?\d+", codes)]
    return [int(code) for code in np.atleast_1d(codes)]
