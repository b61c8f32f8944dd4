"""Recognise and decode other people's quality flags, and describe xneon's own."""

import json
import re
from collections.abc import Hashable, Iterable
from contextlib import suppress
from fnmatch import fnmatchcase
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xneon._errors import InputError, Reporter
from xneon._typing import Array
from xneon.catalog._attributes import GOOD_CODES, GOOD_FROM, Attrs, standard_name_of
from xneon.catalog._gases import slug
from xneon.catalog._quantities import names
from xneon.companions._sources import ROLE, text_labels
from xneon.units._parsing import try_unit

Code: TypeAlias = int | float | str

# Producers put their own words before these, as in quality_control_flag_values.
_FLAG_ATTRIBUTES = (
    "flag_meanings",
    "flag_values",
    "flag_masks",
    "flag_method",
    GOOD_CODES,
    GOOD_FROM,
)
_IN_A_NAME = frozenset(names("qc qf qcflag flag flags quality status"))
_IN_A_TITLE = frozenset(names("flag flags quality"))
_FLAG_STANDARD_NAMES = ("quality_flag", "status_flag")

_SOUND_WORDS = frozenset(
    names(
        "good pass passed passes ok okay valid best accepted acceptable normal nominal fine clean"
    )
)
_SOUND_MEANINGS = names(
    "no_error no_errors no_problem no_problems no_flag no_flags no_issue no_issues unflagged"
    " not_flagged none"
)
_NEGATIONS = frozenset(names("not no non outside out above below than"))
_UNSOUND_PARTS = names(
    "bad fail reject suspect invalid missing poor discard error exceed questionable doubt"
)
# "Valid" here belongs to the name of a limit.
_LIMITS = re.compile(r"(?<!in_)valid_(?:m|range|delta)")
_ABSENCES = re.compile(r"(?<![a-z])(?:no|not|without)_[a-z]+")
_UNTESTED_MEANINGS = names("not_evaluated not_tested not_checked unchecked untested")


class Sense(NamedTuple):
    """A flag objects unless it is one of the ``good`` codes, which for text are patterns.

    A bit-packed one objects where its bits under one of the masks in ``bad_bits`` are those paired
    with it; None stands for any, and neither is negative. If nothing says what the codes mean, the
    sense is not ``known``. One that is a share has no codes: it objects below ``least``.
    """

    good: tuple[Code, ...] = (0,)
    bad_bits: tuple[tuple[int, int | None], ...] | None = None
    known: bool = True
    least: float | None = None


def is_flag(name: str, attrs: Attrs, dtype: Any) -> bool:
    """Whether an ancillary variable holds quality flags."""
    standard_name = standard_name_of(attrs)
    if standard_name.endswith(_FLAG_STANDARD_NAMES) or any(
        str(key).endswith(_FLAG_ATTRIBUTES) for key in attrs
    ):
        return True
    unit = try_unit(attrs.get("units"))
    is_measured = unit is not None and (bool(unit.dimension) or unit.scale != 1)
    if is_measured or dtype.kind in "Mm":
        return False
    if not _IN_A_NAME.isdisjoint(name.lower().split("_")) or name.endswith(("QC", "QF", "Flag")):
        # Some give a flag the standard name of its variable.
        return standard_name != "source"
    title = re.findall(r"\w+", str(attrs.get("long_name", "")).lower())
    return not standard_name and not _IN_A_TITLE.isdisjoint(title)


def sense_of(name: str, attrs: Attrs) -> Sense:
    with suppress(KeyError, ValueError, TypeError):
        return Sense((), least=float(attrs[GOOD_FROM]))
    with suppress(KeyError, ValueError, TypeError):
        return Sense(tuple(json.loads(attrs[GOOD_CODES])))
    values, masks = (_codes(_attribute(attrs, key)) for key in ("flag_values", "flag_masks"))
    codes = values or masks
    meanings = _meanings(_attribute(attrs, "flag_meanings"), len(codes))
    if not meanings or not codes:
        return Sense(known=bool(masks) or attrs.get("flag_method") == "bit")
    if len(meanings) != len(codes) or (values and masks and len(values) != len(masks)):
        raise InputError(
            f"The flag {name!r} has {len(meanings)} flag_meanings for {len(codes)} codes. "
            "Correct the attributes, or give the codes that pass as good in a dialect."
        )
    sound = [is_sound(meaning) for meaning in meanings]
    if masks and not any(isinstance(code, str) for code in (*masks, *values)):
        # cf-xarray's decoder would drop the bits beyond 32, and merge meanings that are repeated.
        span = _span(_attribute(attrs, "flag_masks"))
        bits = [
            (int(mask) % span, int(values[n]) % span if values else None)
            for n, mask in enumerate(masks)
        ]
        return Sense(bad_bits=tuple(pair for pair, ok in zip(bits, sound, strict=True) if not ok))
    good = [code for code, ok in zip(codes, sound, strict=True) if ok]
    if any(ok and not _is_untested(m) for m, ok in zip(meanings, sound, strict=True)):
        return Sense(tuple(map(_literally, good)))
    # No meaning is known to be good. Then 0 is, unless it is known to be bad.
    bad = {code for code, meaning in zip(codes, meanings, strict=True) if _is_unsound(meaning)}
    good += [code for code in codes if code not in bad] if 0 in bad else [0]
    return Sense(tuple(map(_literally, good)), known=0 in bad or 0 not in codes)


def _span(masks: Any) -> int:
    """How many bit patterns there are. netCDF-3 writes the highest bit of a byte as -128."""
    dtype = getattr(masks, "dtype", None)
    return 1 << 8 * (dtype.itemsize if dtype is not None and dtype.kind == "i" else 8)


def _literally(code: Code) -> Code:
    return re.sub(r"([*?])", r"[\1]", code) if isinstance(code, str) else code


def _attribute(attrs: Attrs, key: str) -> Any:
    return attrs.get(key, next((v for k, v in attrs.items() if str(k).endswith(key)), None))


def _codes(written: Any) -> list[Code]:
    """Numbers where they are numbers, else letters."""
    if isinstance(written, bytes):
        written = written.decode(errors="replace")
    if isinstance(written, str):
        written = re.findall(r"[^\s,;\[\]'\"]+", written)
    codes = [] if written is None else np.ravel(written).tolist()
    texts = [code.decode(errors="replace") if isinstance(code, bytes) else code for code in codes]
    # CDL writes a byte as 1b.
    numbers = [re.fullmatch(r"(-?\d{1,20})(?:\.0*)?[bsL]?", str(text)) for text in texts]
    if all(numbers):
        return [int(number[1]) for number in numbers if number]
    return [text if isinstance(text, float) else str(text) for text in texts]


def _meanings(written: Any, count: int) -> list[str]:
    """CF has words with spaces between them. Others have a list of sentences, or commas."""
    if written is None:
        return []
    ways = [np.ravel(written).tolist()]
    if len(ways[0]) == 1:
        text = str(ways[0][0])
        ways = [text.split(), re.split(r"[,;\n]", text), [text]]
    return [slug(str(each)) for each in next((w for w in ways if len(w) == count), ways[0])]


def _is_untested(meaning: str) -> bool:
    return meaning in _UNTESTED_MEANINGS or meaning.startswith(("no_qc", "qc_not_"))


def is_sound(meaning: str) -> bool:
    """Whether a meaning, in lower case and with underscores, lets a value pass."""
    if _is_untested(meaning) or meaning in _SOUND_MEANINGS:
        return True
    words = meaning.split("_")
    praised = not _SOUND_WORDS.isdisjoint(words) or words[-2:] == ["high", "quality"]
    # "Good, no errors" is not "not good".
    rest = _ABSENCES.sub(lambda found: "" if _is_unsound(found[0][2:]) else found[0], meaning)
    negated = not _NEGATIONS.isdisjoint(rest.split("_")[:-1]) or _LIMITS.search(meaning)
    excused = meaning.startswith(("no_", "not_flagged"))
    return praised and not _is_unsound(meaning) and (not negated or excused)


def _is_unsound(meaning: str) -> bool:
    """Whether a meaning says outright that a value is bad."""
    return any(part in _ABSENCES.sub("", meaning) for part in _UNSOUND_PARTS)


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


TESTS = ("null", "gap", "range", "step", "persistence", "spike")
OUTCOMES = ("pass", "fail", "na")


def flag_attrs(long_name: str, standard_name: str = "quality_flag") -> dict[str, Any]:
    """The attributes of an int8 flag that is 0 or 1."""
    return {
        "long_name": long_name,
        "standard_name": standard_name,
        "flag_values": np.array([0, 1], dtype=np.int8),
        "flag_meanings": "pass fail",
    }


def metric_coordinates(name: str, tests: Iterable[str]) -> dict[str, xr.Variable]:
    """The coordinates of ``<name>_quality_metrics``."""
    return {
        f"{name}_test": text_labels(f"{name}_test", tests, "quality test"),
        "outcome": text_labels("outcome", OUTCOMES, "outcome of a quality test"),
    }


def blank_of(variable: xr.Variable) -> Any:
    """What one of xneon's companions holds where there is no value, unless that is NaN."""
    role = variable.attrs.get(ROLE)
    if role is None or (variable.dtype.kind not in "biu" and role != "coverage"):
        return None
    if role in ("count", "coverage"):
        return variable.dtype.type(0)
    untested = "not_evaluated" in str(variable.attrs.get("flag_meanings"))
    return variable.dtype.type(-1 if role == "sensor" or untested else 1)


def blanks(ds: xr.Dataset) -> dict[Hashable, Any]:
    found = {name: blank_of(variable) for name, variable in ds.variables.items()}
    return {name: blank for name, blank in found.items() if blank is not None}
