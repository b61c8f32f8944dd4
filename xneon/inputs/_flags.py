"""Reads other people's quality flags."""

import re
from typing import Any

import numpy as np
import xarray as xr

from xneon._errors import InputError
from xneon.meaning._flags import is_sound, is_unsound, is_untested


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
    sound = [is_sound(meaning) for meaning in meanings]
    if masks:
        # cf-xarray's decoder would drop the bits beyond 32, and merge meanings that are repeated.
        bits = flag.fillna(0).astype(np.int64)
        objects: xr.Variable = flag.isnull()
        for index, mask in enumerate(masks):
            if not sound[index]:
                objects = objects | ((bits & mask) == values[index] if values else bits & mask != 0)
        return objects
    good = [code for code, ok in zip(values, sound, strict=True) if ok]
    if not any(ok and not is_untested(m) for m, ok in zip(meanings, sound, strict=True)):
        # No meaning is known to be good. Then 0 is, unless it is known to be bad.
        bad = {code for code, m in zip(values, meanings, strict=True) if is_unsound(m)}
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
