"""Notices an uncertainty that no longer fits its variable, or its own parts."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from xneon._errors import first_few
from xneon.inputs.companions._companions import Companions
from xneon.inputs.companions._parts import is_own
from xneon.inputs.companions._total import standard_total
from xneon.meaning.companions._strays import gone, owner_of
from xneon.sources._attributes import DECLARED_VALUE, UNITS_ASSUMED
from xneon.sources._component import Component, DeferredArray, DeferredWarning
from xneon.sources._obsarray import listed_components
from xneon.units._parsing import NUMBER, try_unit

# A total and its parts may differ by this share, as after packing or rounding.
_TOLERANCE = 0.01
# Nobody edits an uncertainty by this factor. In kelvin, one this large holds a zero point.
_MOST_CHANGE, _MOST_KELVIN = 20.0, 200.0
_KEEP = (
    "Select a variable together with those in its ancillary_variables, and compute with "
    "xneon.derive, which keeps them right. If this is meant, delete that attribute."
)


def what_is_gone(companions: Companions) -> tuple[str, bool]:
    """A warning if a loss matters, and whether it does so even where no uncertainty is wanted."""
    name = companions.operand.name
    uncertainties, flags = gone(companions.ds, name)
    if not uncertainties and not flags and "ancillary_variables" not in companions.total_attrs:
        return "", False
    flags = [] if companions.flags else flags
    if "budget" in companions.roles:
        uncertainties = []
    elif companions.total is None and companions.parts:
        uncertainties = [
            o for o in uncertainties if o in listed_components(companions.operand.attrs)
        ]
    elif (total := companions.total_name) is not None:
        # With a budget's rows or an expanded uncertainty, nothing is lost that the total lacks.
        uncertainties = [] if companions.parts else gone(companions.ds, total)[0]
    if not uncertainties and not flags:
        return "", False
    effects = ["it counts as unflagged"] if flags else []
    if uncertainties:
        how = "has only its total, as one source" if companions.total else "lacks that uncertainty"
        effects.append(f"it {how}")
    lost = first_few([repr(other) for other in (*uncertainties[:1], *flags, *uncertainties[1:])])
    text = f"{name!r} comes without its companions {lost}, so {' and '.join(effects)}. {_KEEP}"
    return text, bool(flags)


def staleness_warnings(companions: Companions) -> Iterator[DeferredWarning]:
    name, total = companions.operand.name, companions.total_name
    if total is not None and (owner := owner_of(companions.ds, name, total)):
        yield DeferredWarning(
            f"{name!r} has the uncertainty of {owner!r}, as happens when arithmetic keeps the "
            "attributes. It is used, but is right only for a copy. Compute with xneon.derive, "
            "which propagates it, or declare another with xneon.set_uncertainty."
        )
    for companion in (*filter(None, [total]), *companions.parts):
        yield from _of_units(companions, companion)
        has_zero = companion == total and companions.operand.unit.is_temperature
        if has_zero or DECLARED_VALUE in companions.ds.variables[companion].attrs:
            yield from _of_size(companions, companion)


def _of_units(companions: Companions, name: str) -> Iterator[DeferredWarning]:
    operand, attrs = companions.operand, companions.ds.variables[name].attrs
    # If its units have been touched since, by hand or by pint, somebody has thought of it.
    if (assumed := attrs.get(UNITS_ASSUMED)) is None or assumed != attrs.get("units"):
        return
    if (unit := try_unit(assumed)) and not math.isclose(unit.scale, operand.unit.scale):
        yield DeferredWarning(
            f"The uncertainty of {operand.name!r} was declared while that was in {assumed!r}, and "
            f"is still read so, but now it is in {operand.unit.text!r}. If the units were "
            "corrected, and not the values converted, it is wrong. Declare it again."
        )


def _of_size(companions: Companions, name: str) -> Iterator[DeferredWarning]:
    amount, scale = companions.difference(name)
    number, _, units = str(amount.attrs.get(DECLARED_VALUE)).partition(" ")
    if units == amount.attrs.get("units", units) and NUMBER.fullmatch(number) and float(number):
        limits = (float(number) / _MOST_CHANGE, float(number) * _MOST_CHANGE)
    elif companions.operand.unit.is_temperature:
        limits = (0.0, _MOST_KELVIN / scale)
    else:
        return
    yield DeferredWarning(
        f"An uncertainty of {companions.operand.name!r} is far from what was declared, or over "
        f"{_MOST_KELVIN:g} K. Arithmetic on a whole Dataset, as in ds + 273.15, and pint's change "
        "of a temperature scale, move the uncertainties too. Convert with xneon.derive or "
        "xneon.quantify, or declare it again.",
        DeferredArray(_outside, (amount,), limits),
    )


def _outside(total: Any, low: float, high: float) -> Any:
    # A negative one is refused.
    return ((total >= 0) & (total < low) if low else False) | (total > high)


def held_to_total(
    companions: Companions, parts: Sequence[Component]
) -> tuple[tuple[Component, ...], tuple[DeferredWarning, ...]]:
    """The parts, and whatever the total has beyond them as one more source, which is shared."""
    if companions.total in (None, "standard_error"):
        return tuple(parts), ()
    total, read_from = standard_total(companions)
    amounts = [part.amount for part in parts]
    rest = Component(
        replace(companions.source(read_from[0], random=False, separate=()), part="the rest"),
        DeferredArray.combined(excess, total, *amounts),
        read_from=read_from,
    )
    if "budget" not in companions.roles and not any(
        is_own(companions.ds.variables[name].attrs) for name in companions.parts
    ):
        # A producer need not give every component.
        return (*parts, rest), ()
    if (differ := DeferredArray.combined(_differ, total, *amounts)).number == 0:
        return tuple(parts), ()
    doubt = DeferredWarning(
        f"{read_from[0]!r} is no longer the sum of its sources, so one of them was changed or "
        "dropped. The larger is used, and what the sources lack counts as systematic. To add a "
        "source, use xneon.set_uncertainty(..., source=); without source= it replaces them all.",
        differ
        if differ.number
        else DeferredArray.combined(
            _where_present, differ, DeferredArray.of(companions.operand.values)
        ),
    )
    return (*parts, replace(rest, source=replace(rest.source, unlisted=True))), (doubt,)


def excess(total: Any, *parts: Any) -> Any:
    variance = sum(part * part for part in parts)
    beyond = total * total - variance
    return np.sqrt(np.where(beyond > 2 * _TOLERANCE * variance, beyond, 0.0))


def _differ(total: Any, *parts: Any) -> Any:
    variance = sum(part * part for part in parts)
    return abs(total * total - variance) > 2 * _TOLERANCE * variance


def _where_present(test: Any, value: Any) -> Any:
    return test & ~np.isnan(value)
