"""Recognise and decode other people's quality flags, and describe xneon's own.

A flag *objects* to a value where it says that the value should not be used. Producers code that in
many ways: as 0 and 1, as a list of codes with meanings, as bits, as letters or as a fraction.
``flag_rule`` reads from the attributes which codes let a value pass, and ``flagged`` applies that.
"""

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
from xneon._remedies import attribute
from xneon._typing import Array
from xneon.catalog._attributes import GOOD_CODES, GOOD_FROM, Attrs, standard_name_of
from xneon.catalog._gases import slug
from xneon.catalog._quantities import word_list
from xneon.companions._sources import ROLE, text_labels
from xneon.units._parsing import try_unit

Code: TypeAlias = int | float | str

# The tests of xneon's quality control, and what each can say of a reading.
TESTS = ("null", "gap", "range", "step", "persistence", "spike")
OUTCOMES = ("pass", "fail", "na")

# Producers put their own words before these, as in quality_control_flag_values.
_FLAG_ATTRIBUTES = (
    "flag_meanings",
    "flag_values",
    "flag_masks",
    "flag_method",
    GOOD_CODES,
    GOOD_FROM,
)
_FLAG_WORDS_IN_NAME = frozenset(word_list("qc qf qcflag flag flags quality status"))
_FLAG_WORDS_IN_LONG_NAME = frozenset(word_list("flag flags quality"))
_FLAG_STANDARD_NAMES = ("quality_flag", "status_flag")

# The words by which the meaning of a code is judged.
_GOOD_WORDS = frozenset(
    word_list(
        "good pass passed passes ok okay valid best accepted acceptable normal nominal fine clean"
    )
)
_GOOD_MEANINGS = word_list(
    "no_error no_errors no_problem no_problems no_flag no_flags no_issue no_issues unflagged"
    " not_flagged none"
)
_UNTESTED_MEANINGS = word_list("not_evaluated not_tested not_checked unchecked untested")
_NEGATIONS = frozenset(word_list("not no non outside out above below than"))
_BAD_WORD_PARTS = word_list(
    "bad fail reject suspect invalid missing poor discard error exceed questionable doubt"
)
# In these, "valid" belongs to the name of a limit, and does not say that a value is good.
_NAME_OF_A_LIMIT = re.compile(r"(?<!in_)valid_(?:m|range|delta)")
# A word that is denied, as in "no_errors".
_DENIED_WORD = re.compile(r"(?<![a-z])(?:no|not|without)_[a-z]+")
# The texts by which a flag with no stated codes says that nothing is wrong.
_NOTHING_RAISED = re.compile(r"[0. ]*|nan|None")


def is_flag(name: str, attrs: Attrs, dtype: Any) -> bool:
    """Tell whether an ancillary variable holds quality flags."""
    standard_name = standard_name_of(attrs)
    has_flag_attribute = any(str(key).endswith(_FLAG_ATTRIBUTES) for key in attrs)
    if standard_name.endswith(_FLAG_STANDARD_NAMES) or has_flag_attribute:
        return True
    unit = try_unit(attrs.get("units"))
    is_measured = unit is not None and (bool(unit.dimension) or unit.scale != 1)
    if is_measured or dtype.kind in "Mm":
        return False
    has_flag_word = not _FLAG_WORDS_IN_NAME.isdisjoint(name.lower().split("_"))
    if has_flag_word or name.endswith(("QC", "QF", "Flag")):
        # Some producers give a flag the standard name of its variable. So only the standard name
        # "source" rules a flag out.
        return standard_name != "source"
    long_name_words = re.findall(r"\w+", str(attrs.get("long_name", "")).lower())
    return not standard_name and not _FLAG_WORDS_IN_LONG_NAME.isdisjoint(long_name_words)


# Which codes let a value pass


class FlagRule(NamedTuple):
    """How to tell from a flag's code whether it marks a value as bad.

    Attributes
    ----------
    good
        The codes that let a value pass. For a flag of text they are patterns, with ``*`` and ``?``.
    bad_bits
        For a bit-packed flag, pairs of a mask and a bit pattern, neither of them negative. A value
        is bad where the flag's bits under a mask equal the pattern. If the pattern is None, any bit
        under the mask is bad.
    known
        False if nothing says what the codes mean, so that ``good`` is a guess.
    least
        For a flag that is a fraction or a score, the lowest number that lets a value pass.
    """

    good: tuple[Code, ...] = (0,)
    bad_bits: tuple[tuple[int, int | None], ...] | None = None
    known: bool = True
    least: float | None = None


def flag_rule(name: str, attrs: Attrs) -> FlagRule:
    """Read from a flag's attributes which of its codes let a value pass.

    The attributes that a dialect (the rules for one producer) has set come first, then CF's
    ``flag_meanings``. With neither, only 0 passes.
    """
    with suppress(KeyError, ValueError, TypeError):
        return FlagRule((), least=float(attrs[GOOD_FROM]))
    with suppress(KeyError, ValueError, TypeError):
        return FlagRule(tuple(json.loads(attrs[GOOD_CODES])))

    values = _read_codes(_flag_attribute(attrs, "flag_values"))
    masks = _read_codes(_flag_attribute(attrs, "flag_masks"))
    codes = values or masks
    meanings = _read_meanings(_flag_attribute(attrs, "flag_meanings"), len(codes))
    if not meanings or not codes:
        return FlagRule(known=bool(masks) or attrs.get("flag_method") == "bit")
    if len(meanings) != len(codes) or (values and masks and len(values) != len(masks)):
        raise InputError(
            f"The flag {name!r} has {len(meanings)} flag_meanings for {len(codes)} codes. Correct "
            "the attributes, or give the codes that pass as good in a " + attribute("dialect") + "."
        )
    if masks and not any(isinstance(code, str) for code in (*masks, *values)):
        return _rule_from_bit_masks(masks, values, meanings, _flag_attribute(attrs, "flag_masks"))
    return _rule_from_codes(codes, meanings)


def _rule_from_bit_masks(
    masks: list[Code], values: list[Code], meanings: list[str], stored_masks: Any
) -> FlagRule:
    """Make the rule of a bit-packed flag from CF's masks, meanings and any ``flag_values``.

    The rule has a (mask, value) pair for each meaning that marks data as bad. The data are bad
    where ``flag & mask == value`` or, if there are no ``values``, where any bit of the mask is set.

    ``stored_masks`` is the attribute ``flag_masks`` as it was stored, for its dtype. cf-xarray's
    decoder is not used: it would drop the bits beyond 32, and merge meanings that are repeated.
    """
    # netCDF-3 writes the highest bit of a byte as -128. The modulo turns that into 128. Masks of
    # any other type than a signed integer are taken as 64 bits wide, which leaves them unchanged.
    dtype = getattr(stored_masks, "dtype", None)
    byte_count = dtype.itemsize if dtype is not None and dtype.kind == "i" else 8
    modulus = 2 ** (8 * byte_count)
    bad_bits = []
    for index, (mask, meaning) in enumerate(zip(masks, meanings, strict=True)):
        value = int(values[index]) % modulus if values else None
        if not _means_usable(meaning):
            bad_bits.append((int(mask) % modulus, value))
    return FlagRule(bad_bits=tuple(bad_bits))


def _rule_from_codes(codes: list[Code], meanings: list[str]) -> FlagRule:
    """Make the rule of a flag in which each code has one meaning."""
    pairs = list(zip(codes, meanings, strict=True))
    good = [code for code, meaning in pairs if _means_usable(meaning)]
    if any(_means_usable(meaning) and not _is_untested(meaning) for meaning in meanings):
        return FlagRule(tuple(map(_as_pattern, good)))
    # No meaning says "good". Then 0 passes, unless its meaning is bad, in which case all codes pass
    # whose meaning is not bad.
    bad = {code for code, meaning in pairs if _is_bad(meaning)}
    if 0 in bad:
        good += [code for code in codes if code not in bad]
    else:
        good.append(0)
    # The rule is a guess if 0 has a meaning that is neither good nor bad.
    return FlagRule(tuple(map(_as_pattern, good)), known=0 in bad or 0 not in codes)


def _as_pattern(code: Code) -> Code:
    """Escape ``*`` and ``?`` in a code of text, so that as a pattern it matches only itself."""
    return re.sub(r"([*?])", r"[\1]", code) if isinstance(code, str) else code


def _flag_attribute(attrs: Attrs, key: str) -> Any:
    """Return the attribute ``key``, else the first whose name ends with ``key``, else None."""
    if key in attrs:
        return attrs[key]
    return next((value for name, value in attrs.items() if str(name).endswith(key)), None)


def _read_codes(written: Any) -> list[Code]:
    """Read ``flag_values`` or ``flag_masks`` as a list of codes.

    If every code is a whole number, they come back as integers. Else they are floats or strings.
    """
    if isinstance(written, bytes):
        written = written.decode(errors="replace")
    if isinstance(written, str):
        written = re.findall(r"[^\s,;\[\]'\"]+", written)
    codes = [] if written is None else np.ravel(written).tolist()
    codes = [code.decode(errors="replace") if isinstance(code, bytes) else code for code in codes]
    # netCDF's text format, CDL, puts the type after a number, as in 1b for a byte.
    integer_matches = [re.fullmatch(r"(-?\d{1,20})(?:\.0*)?[bsL]?", str(code)) for code in codes]
    if all(integer_matches):
        return [int(match[1]) for match in integer_matches if match]
    return [code if isinstance(code, float) else str(code) for code in codes]


def _read_meanings(written: Any, count: int) -> list[str]:
    """Split ``flag_meanings`` into a list of meanings, each written as ``lower_case_words``.

    CF has spaces between the meanings. Other producers have commas, or a list of sentences. The
    first way of splitting that gives ``count`` meanings is taken, or else the split at spaces.
    """
    if written is None:
        return []
    splits = [np.ravel(written).tolist()]
    if len(splits[0]) == 1:
        text = str(splits[0][0])
        splits = [text.split(), re.split(r"[,;\n]", text), [text]]
    meanings = next((split for split in splits if len(split) == count), splits[0])
    return [slug(str(meaning)) for meaning in meanings]


def _means_usable(meaning: str) -> bool:
    """Tell whether a code's meaning, in lower case and with underscores, lets a value pass."""
    if _is_untested(meaning) or meaning in _GOOD_MEANINGS:
        return True
    words = meaning.split("_")
    sounds_good = not _GOOD_WORDS.isdisjoint(words) or words[-2:] == ["high", "quality"]
    if not sounds_good or _is_bad(meaning):
        return False
    if meaning.startswith(("no_", "not_flagged")):
        return True

    def without_denied_fault(denied: re.Match[str]) -> str:
        _, _, word = denied[0].partition("_")
        return "" if _is_bad(word) else denied[0]

    # Remove denied faults such as "no_errors". A negation that is left, as in "not_good", makes the
    # meaning bad, unless it is the last word.
    other_words = _DENIED_WORD.sub(without_denied_fault, meaning).split("_")
    return _NEGATIONS.isdisjoint(other_words[:-1]) and not _NAME_OF_A_LIMIT.search(meaning)


def _is_untested(meaning: str) -> bool:
    """Tell whether a code's meaning says that the value was not tested."""
    return meaning in _UNTESTED_MEANINGS or meaning.startswith(("no_qc", "qc_not_"))


def _is_bad(meaning: str) -> bool:
    """Tell whether a code's meaning says outright that a value is bad. "No errors" does not."""
    affirmed = _DENIED_WORD.sub("", meaning)
    return any(part in affirmed for part in _BAD_WORD_PARTS)


# Decoding a flag's values


def flagged(name: str, flag: xr.Variable) -> xr.Variable:
    """Return an array that is not zero wherever a flag is missing or marks a value as bad.

    The array stays lazy. An integer flag for which only 0 is good comes back as it is.
    """
    rule = flag_rule(name, flag.attrs)
    if flag.dtype.kind in "biu" and rule.good == (0,) and rule.bad_bits is None:
        return flag
    if flag.dtype.kind in "biuf":
        # With 0 as its fill value, a flag that is clear has been read as missing.
        missing_is_zero = any(
            np.all(flag.encoding.get(key, 1) == 0) for key in ("_FillValue", "missing_value")
        )
        decode = partial(_decode_numbers, name, rule, missing_is_zero, Reporter())
    elif flag.dtype.kind in "OSUT":
        decode = partial(_decode_text, name, rule, Reporter())
    else:
        raise InputError(
            f"The flag {name!r} holds {flag.dtype} values. Recode it as numbers, 0 for good data, "
            "or take it out of ancillary_variables."
        )
    is_bad: xr.Variable = xr.apply_ufunc(decode, flag, dask="parallelized", output_dtypes=[bool])
    return is_bad


def _decode_numbers(
    name: str, rule: FlagRule, missing_is_zero: bool, report: Reporter, codes: Array
) -> Any:
    """Return a mask of where one chunk of a numeric flag marks a value as bad.

    A code that is not a whole number is bad, unless the rule lists it as good. A missing code is
    bad too, unless ``missing_is_zero`` says that it was 0 in the file.
    """
    codes = np.asarray(codes)
    if rule.least is not None:
        return ~(codes >= rule.least)
    good_codes = [code for code in rule.good if not isinstance(code, str)]
    is_unreadable: Any = np.False_
    if codes.dtype.kind == "f":
        is_missing = ~np.isfinite(codes)
        codes = np.where(is_missing, 0, codes)
        is_fractional = (codes != np.rint(codes)) & ~np.isin(codes, good_codes)
        if is_fractional.any():
            report(
                f"The flag {name!r} holds fractions, as after a mean or an interpolation, so its "
                "codes no longer mean what they did. Those values count as flagged. Average with "
                "xneon.average, which keeps flags right."
            )
        is_unreadable = is_fractional if missing_is_zero else is_fractional | is_missing
    if rule.bad_bits is None:
        return is_unreadable | ~np.isin(codes, good_codes)

    bits = codes.astype(np.int64).view(np.uint64)
    is_bad = is_unreadable | np.zeros(codes.shape, bool)
    for mask, value in rule.bad_bits:
        masked = bits & np.uint64(mask)
        if value is None:
            is_bad |= masked != 0
        else:
            is_bad |= masked == value
    return is_bad


def _decode_text(name: str, rule: FlagRule, report: Reporter, codes: Array) -> Any:
    """Return a mask of where one chunk of a flag of text marks a value as bad.

    Each distinct code is judged once. If the rule does not list the good codes, a code passes if it
    is blank, 0 or a word such as "ok".
    """
    code_indices, distinct_codes = pd.factorize(
        np.ravel(codes).astype(object), use_na_sentinel=False
    )
    texts = [
        (code.decode(errors="replace") if isinstance(code, bytes) else str(code)).strip()
        for code in distinct_codes
    ]
    if rule.known and rule.bad_bits is None:
        passes = [any(fnmatchcase(text, str(good)) for good in rule.good) for text in texts]
    else:
        passes = [
            bool(_NOTHING_RAISED.fullmatch(text)) or _means_usable(slug(text)) for text in texts
        ]
        if not all(passes):
            report(
                f"The flag {name!r} holds text, and nothing says which codes are good. All but a "
                "blank, 0 or a word such as 'ok' count as flagged. Give it flag_values and "
                "flag_meanings, or give the codes that pass as good in a "
                + attribute("dialect")
                + "."
            )
    return ~np.array(passes, bool)[code_indices].reshape(np.shape(codes))


# xneon's own flags


def flag_attrs(long_name: str, standard_name: str = "quality_flag") -> dict[str, Any]:
    """Return the CF attributes of an int8 flag that is 0 for pass and 1 for fail."""
    return {
        "long_name": long_name,
        "standard_name": standard_name,
        "flag_values": np.array([0, 1], dtype=np.int8),
        "flag_meanings": "pass fail",
    }


def metric_coordinates(name: str, tests: Iterable[str]) -> dict[str, xr.Variable]:
    """Make the coordinates of ``<name>_quality_metrics``: the tests, and their outcomes."""
    return {
        f"{name}_test": text_labels(f"{name}_test", tests, "quality test"),
        "outcome": text_labels("outcome", OUTCOMES, "outcome of a quality test"),
    }


def blank_of(variable: xr.Variable) -> Any:
    """Return the number that a count or a flag written by xneon holds at a time with no data.

    That is 0 for a count or a coverage, -1 for a single test's flag or a sensor's index, and 1 for
    any other flag. The result is None for any other variable, which takes NaN there.
    """
    role = variable.attrs.get(ROLE)
    if role is None or (variable.dtype.kind not in "biu" and role != "coverage"):
        return None
    if role in ("count", "coverage"):
        return variable.dtype.type(0)
    can_be_untested = "not_evaluated" in str(variable.attrs.get("flag_meanings"))
    return variable.dtype.type(-1 if role == "sensor" or can_be_untested else 1)


def blanks(ds: xr.Dataset) -> dict[Hashable, Any]:
    """Return the fill values for a join: what each count and flag holds at a time with no data."""
    found = {name: blank_of(variable) for name, variable in ds.variables.items()}
    return {name: blank for name, blank in found.items() if blank is not None}
