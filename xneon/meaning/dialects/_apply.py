"""Writes what a dialect says of each variable into that variable's own attributes."""

import json
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from xneon._errors import InputError
from xneon._internals import held_by
from xneon._toml_files import Table
from xneon._warn import warn
from xneon.meaning._attributes import (
    DIALECT,
    GIVEN_DIALECT,
    GOOD_CODES,
    GOOD_FROM,
    IDENTITY,
    PLACE,
    POSITION,
    PREFERRED,
    VALID,
    Attrs,
    as_text,
    is_result,
    standard_name_of,
)
from xneon.meaning._gas_identity import declared_gas
from xneon.meaning.companions._lookup import ancillary_names
from xneon.meaning.companions._roles import CORRELATED, DIFFERENCES
from xneon.meaning.dialects._schema import Dialect, filled_in, fits
from xneon.sources._source import ROLE
from xneon.units._parsing import split_scale
from xneon.units._pint_arrays import PACKING, plain, quantity_in, unpacked

# The digests of the dialects that must not be applied to a variable again.
_APPLIED = "xneon_applied"
# What a variable's values have been multiplied by.
_SCALE = "xneon_scale"
_MOST_QUALIFIERS = 10
_LINKS = ("flag", "uncertainty")
# The keys of a rule that become attributes, with the names of those.
_COPIED = {
    **{key: key for key in ("long_name", "saturation_phase", "positive", "coverage_factor")},
    "place": PLACE,
    "position": POSITION,
    "good_from": GOOD_FROM,
}
# The attributes with which a variable already says what a key would.
_SAID_BY = {**_COPIED, "good": "flag_meanings", "preferred": PREFERRED}
_IN_ITS_UNITS = (*VALID, "actual_range")


@dataclass
class Statements:
    """A Dataset's variables while dialects are applied. ``attrs`` are changed in place.

    A dialect that is ``given`` replaces attributes. One that was recognised only fills in those
    that are absent, unless its rule says ``when`` they are wrong: the user may have set them.
    """

    variables: Mapping[str, xr.Variable]
    attrs: Mapping[str, dict[Any, Any]]
    names_read: Mapping[str, str]
    by_name: Mapping[str, str]
    fixed_units: Collection[str]
    of_dataset: Attrs
    new_values: dict[Hashable, xr.Variable] = field(default_factory=dict)

    def apply(self, dialect: Dialect, *, given: bool) -> None:
        patterns = [key for key in dialect.variables if "*" in key or "?" in key]
        keys = {name: self._keys(name, dialect, patterns) for name in self.attrs}
        if given and dialect.variables:
            self._warn_of_misses(dialect, keys)
        # All rules are chosen first, so that `when` sees the attributes as they came.
        rules = {name: self._rule(name, dialect, keys[name], given) for name in keys if keys[name]}
        for name, rule in list(rules.items()):
            self._link(name, rule, given)
            for other in self._in_the_units_of(name) if "units" in rule else ():
                rules[other] = {"units": rule["units"], **rules.get(other, {})}
        for name, rule in rules.items():
            attrs = self.attrs[name]
            self._identify(attrs, rule, GIVEN_DIALECT if given else DIALECT, dialect.name)
            if self._revalue(name, rule) or (given and rule):
                attrs[_APPLIED] = f"{attrs.get(_APPLIED, '')} {dialect.digest}".strip()
            _describe(attrs, rule)

    def _warn_of_misses(self, dialect: Dialect, keys: Mapping[str, list[str]]) -> None:
        """A dialect may cover more than one file has, but these look like slips."""
        absent = {key.casefold(): key for key in dialect.variables if key not in self.by_name}
        slips = [
            f"has a rule for {absent[name.casefold()]!r}, but the variable is called {name!r}"
            for name in keys
            if name.casefold() in absent and name not in dialect.variables
        ]
        slips += [
            f"gives {key!r} the {role} {other!r}, which is not there"
            for key, rule in dialect.variables.items()
            for role in _LINKS
            if key in self.by_name
            and (other := rule.get(role, key).replace("{name}", key)) not in self.by_name
        ]
        # A producer's dialect is for all of its files, and has no slips.
        slips = [] if dialect.built_in else slips
        if not slips and not any(keys.values()):
            slips = ["names none of the variables"]
        if slips:
            warn(
                f"The dialect {dialect.name!r} {slips[0]}. Under [variables], write the names as "
                "the data have them, in the same letter case."
            )

    def _keys(self, name: str, dialect: Dialect, patterns: list[str]) -> list[str]:
        """A variable's rules, the weakest first: its stem's, patterns in their order, its own."""
        names = dict.fromkeys((self.names_read[name], name))
        stems = [stem for n in names for stem in _stems(n, dialect.qualifiers)]
        fitting = [p for p in patterns if any(fits(n, p) for n in names)]
        return [key for key in (*stems, *fitting, *names) if key in dialect.variables]

    def _rule(self, name: str, dialect: Dialect, keys: list[str], given: bool) -> Table:
        attrs = self.attrs[name]
        if is_result(attrs) or dialect.digest in str(attrs.get(_APPLIED, "")):
            return {}
        # A companion is not what a pattern says of its variable.
        keys = [key for key in keys if ROLE not in attrs or key in self.by_name]
        merged: Table = {}
        stems = _stems(self.names_read[name], dialect.qualifiers)
        for key in keys:
            rule = dialect.variables[key]
            if key in stems and rule.get("preferred"):
                # TA is preferred to TA_2, so that cannot inherit it.
                rule = {k: value for k, value in rule.items() if k != "preferred"}
            when = rule.get("when", {})
            if all(_is_one_of(self._fact(name, fact), value) for fact, value in when.items()):
                merged |= rule if given or when else _absent(rule, attrs)
        for key in merged.keys() & {"gas", "units"}:
            merged[key] = filled_in(merged[key], self.of_dataset)
            if merged[key] is None:
                del merged[key]
        if name in self.fixed_units or quantity_in(self.variables[name]) is not None:
            merged.pop("units", None)
        return merged

    def _fact(self, name: str, key: str) -> str:
        """An attribute, or the type in which the file has the variable."""
        if key == "dtype":
            return str(self.variables[name].encoding.get(key, ""))
        return as_text(self.attrs[name].get(key, ""))

    def _link(self, name: str, rule: Table, given: bool) -> None:
        attrs, read = self.attrs[name], self.names_read[name]
        for role in _LINKS:
            other = self.by_name.get(rule.get(role, "").replace("{name}", read))
            listed = ancillary_names(attrs, self.by_name) if other else []
            if other is None or other == name or (other in listed and not given):
                continue
            dims, theirs = (set(self.variables[each].dims) for each in (name, other))
            # What the user has added under xneon's own suffix is not displaced by a guess.
            if given or (theirs <= dims and f"{read}_{role}" not in self.by_name):
                attrs["ancillary_variables"] = " ".join(dict.fromkeys([other, *listed]))
                self.attrs[other][ROLE] = role

    def _in_the_units_of(self, name: str) -> list[str]:
        """A variable's uncertainties, as far as they have its label, right or wrong, or none."""
        attrs = self.attrs[name]
        listed = ancillary_names(attrs, self.attrs)
        others = [
            *(o for o in listed if o in self.attrs and self.attrs[o].get(ROLE) in DIFFERENCES),
            *(
                self.by_name.get(f"{self.names_read[name]}_{role}")
                for role in (*DIFFERENCES, *CORRELATED)
            ),
        ]
        labels = (None, attrs.get("units"))
        return [other for other in others if other and self.attrs[other].get("units") in labels]

    @staticmethod
    def _identify(attrs: dict[Any, Any], rule: Table, mark: str, dialect: str) -> None:
        identity = {key: rule[key] for key in (*IDENTITY, "molar_mass") if key in rule}
        if not identity:
            return
        if "standard_name" in rule or "quantity" in rule:
            gas = None if "standard_name" in rule else declared_gas(attrs)
            for key in IDENTITY:
                attrs.pop(key, None)
            attrs.update({"gas": gas.name} if gas else {})
        elif not standard_name_of(attrs):
            # The mark would make one that is not CF's count.
            attrs.pop("standard_name", None)
        attrs.pop(DIALECT, None)
        attrs.update({**identity, mark: dialect})

    def _revalue(self, name: str, rule: Table) -> bool:
        """Set the units. Their scale goes into the values: "0.1 degC" has no certain zero."""
        attrs = self.attrs[name]
        variable = self.new_values.get(name, self.variables[name])
        scale = before = float(attrs.get(_SCALE, 1))
        if "units" in rule:
            scale, attrs["units"] = split_scale(rule["units"])
        codes = [] if name in variable.dims else rule.get("missing", [])
        if variable.dtype.kind not in "iuf" and scale != before:
            raise InputError(
                f"{name!r} holds {variable.dtype} values, which the units {rule['units']!r} cannot "
                "scale. Check that the dialect is for this file."
            )
        if scale == before and not (codes and variable.dtype.kind in "iuf"):
            return False
        if any(key in attrs for key in PACKING):
            variable = plain(variable)
        for code in codes:
            stored = variable.dtype.type(code * before) if variable.dtype.kind == "f" else code
            variable = _decoded(variable, missing_value=stored)
        if scale != before:
            variable = _decoded(variable, scale_factor=np.float64(scale / before))
            attrs[_SCALE] = scale
            for key in _IN_ITS_UNITS:
                if np.asarray(attrs.get(key, "")).dtype.kind in "iuf":
                    attrs[key] = np.multiply(attrs[key], scale / before)
        for key in PACKING:
            attrs.pop(key, None)
        self.new_values[name] = variable
        return True


def _describe(attrs: dict[Any, Any], rule: Table) -> None:
    attrs.update({attribute: rule[key] for key, attribute in _COPIED.items() if key in rule})
    if "good" in rule:
        attrs[GOOD_CODES] = json.dumps(rule["good"])
    if "preferred" in rule:
        attrs[PREFERRED] = "yes" if rule["preferred"] else "no"
    if "valid_range" in rule:
        for key in VALID:
            attrs.pop(key, None)
        attrs.update({"valid_range": np.array(rule["valid_range"])} if rule["valid_range"] else {})


def _is_one_of(text: str, patterns: str | list[str]) -> bool:
    choices = [patterns] if isinstance(patterns, str) else patterns
    return any(fits(text, pattern) for pattern in choices)


def _stems(name: str, qualifiers: list[str]) -> list[str]:
    """A name without the qualifiers at its end, the shortest first. # is any number."""
    stems: list[str] = []
    while qualifiers and len(stems) < _MOST_QUALIFIERS:
        name, _, word = name.rpartition("_")
        if ("#" if word.isdecimal() else word) not in qualifiers:
            break
        stems.insert(0, name)
    return stems


def _absent(rule: Table, attrs: Attrs) -> Table:
    """The part of a rule that contradicts none of a variable's attributes."""
    identified = standard_name_of(attrs) or "gas" in attrs or "quantity" in attrs
    return {
        key: value
        for key, value in rule.items()
        if not (identified if key in (*IDENTITY, "molar_mass") else _SAID_BY.get(key, key) in attrs)
    }


def _decoded(variable: xr.Variable, **packing: Any) -> xr.Variable:
    decoded = unpacked(xr.Variable(variable.dims, held_by(variable), packing))
    # The old packing does not suit the new values.
    decoded.encoding = {key: value for key, value in variable.encoding.items() if key == "source"}
    return decoded
