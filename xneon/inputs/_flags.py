"""Reads other people's quality flags."""

import re
from fnmatch import fnmatchcase
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xneon._errors import InputError
from xneon._typing import Array
from xneon._warn import Reporter
from xneon.catalog._gases import slug
from xneon.meaning._flags import Sense, is_sound, sense_of

_NOTHING_RAISED = re.compile(r"[0. ]*|nan|None")


def flagged(name: str, flag: xr.Variable) -> xr.Variable:
    """An array that is not zero where the flag objects. A missing flag objects."""
    sense = sense_of(name, flag.attrs)
    if flag.dtype.kind in "biu" and sense.good == (0,) and sense.bad_bits is None:
        return flag
    if flag.dtype.kind in "biuf":
        # With 0 as its fill value, a flag that is clear has been read as missing.
        zero_masked = any(
            np.all(flag.encoding.get(k, 1) == 0) for k in ("_FillValue", "missing_value")
        )
        decode = partial(_of_numbers, name, sense, zero_masked, Reporter())
    elif flag.dtype.kind in "OSUT":
        decode = partial(_of_text, name, sense, Reporter())
    else:
        raise InputError(
            f"The flag {name!r} holds {flag.dtype} values. Recode it as numbers, 0 for good data, "
            "or take it out of ancillary_variables."
        )
    objects: xr.Variable = xr.apply_ufunc(decode, flag, dask="parallelized", output_dtypes=[bool])
    return objects


def _of_numbers(name: str, sense: Sense, zero_masked: bool, report: Reporter, codes: Array) -> Any:
    codes, unreadable = np.asarray(codes), np.False_
    if sense.least is not None:
        return ~(codes >= sense.least)
    if codes.dtype.kind == "f":
        missing = ~np.isfinite(codes)
        codes = np.where(missing, 0, codes)
        fractions = (codes != np.rint(codes)) & ~np.isin(codes, _numbers(sense))
        if fractions.any():
            report(
                f"The flag {name!r} holds fractions, as after a mean or an interpolation, so its "
                "codes no longer mean what they did. Those values count as flagged. Average with "
                "xneon.average, which keeps flags right."
            )
        unreadable = fractions if zero_masked else fractions | missing
    if sense.bad_bits is None:
        return unreadable | ~np.isin(codes, _numbers(sense))
    bits = codes.astype(np.int64).view(np.uint64)
    objects = unreadable | np.zeros(codes.shape, bool)
    for mask, value in sense.bad_bits:
        under = bits & np.uint64(mask)
        objects |= under != 0 if value is None else under == value
    return objects


def _numbers(sense: Sense) -> list[float]:
    return [code for code in sense.good if not isinstance(code, str)]


def _of_text(name: str, sense: Sense, report: Reporter, codes: Array) -> Any:
    rows, distinct = pd.factorize(np.ravel(codes).astype(object), use_na_sentinel=False)
    texts = [
        (code.decode(errors="replace") if isinstance(code, bytes) else str(code)).strip()
        for code in distinct
    ]
    if sense.known and sense.bad_bits is None:
        passes = [any(fnmatchcase(text, str(good)) for good in sense.good) for text in texts]
    else:
        passes = [bool(_NOTHING_RAISED.fullmatch(text)) or is_sound(slug(text)) for text in texts]
        if not all(passes):
            report(
                f"The flag {name!r} holds text, and nothing says which codes are good. All but a "
                "blank, 0 or a word such as 'ok' count as flagged. Give it flag_values and "
                "flag_meanings, or give the codes that pass as good in a dialect."
            )
    return ~np.array(passes, bool)[rows].reshape(np.shape(codes))
