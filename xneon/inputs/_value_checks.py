"""Checks on values, which run inside the kernel: fill values, wrong units, negative uncertainty."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xneon._errors import InputError
from xneon._typing import Array
from xneon.catalog._kind import Kind
from xneon.units._parsing import Unit, parse_unit


def is_fill(raw: Any, kind: Kind) -> Any:
    """Whether a stored number is one of the codes for a missing value."""
    if kind.fill_from == math.inf:
        return False
    if kind.positive:
        return (raw <= -999) | (raw >= kind.fill_from)
    return ((raw <= -9999) & (raw > -10_000)) | (raw == -999) | (abs(raw) >= kind.fill_from)


def _implausible(si: Any, kind: Kind) -> Any:
    low, high = kind.plausible
    return (low > -math.inf and si < low) | (high < math.inf and si > high)


def screened(raw: Any, unit: Unit, kind: Kind) -> tuple[Any, Any]:
    """The value in SI, NaN where it is a fill value or impossible, and whether to look closer."""
    si = raw * unit.scale + unit.offset
    fill = is_fill(raw, kind)
    if kind.positive and kind.plausible[0] >= 0 and kind.plausible[1] < math.inf:
        # Every fill value is then impossible or huge, and out of range, so two tests do for four.
        return np.where((si > 0) & (raw < kind.fill_from), si, np.nan), _implausible(si, kind)
    unusable = fill | (kind.positive and si <= 0)
    return np.where(unusable, np.nan, si), fill | _implausible(si, kind)


def screened_uncertainty(raw: Any, kind: Kind) -> tuple[Any, Any]:
    unusable = (raw < 0) | (raw >= kind.fill_from)
    return np.where(unusable, np.nan, raw), unusable


def not_negative(amount: Array, name: str, fill: Any = np.False_) -> Array:
    """An uncertainty, checked as it is read. Where it is a ``fill`` value, it may be negative."""
    if ((amount < 0) & ~fill).any():
        raise InputError(
            f"The uncertainty {name!r} has negative values. Give their size, and NaN where it is "
            "not known."
        )
    return amount


@dataclass(frozen=True)
class ValueCheck:
    """What to say when a kernel finds something amiss in the array in ``slot``."""

    slot: int
    name: str
    kind: Kind
    unit: Unit | None

    def messages(self, raw: Array) -> list[str]:
        """The warnings. A check with no ``unit`` is of an uncertainty, and can raise an error."""
        fill = np.asarray(is_fill(raw, self.kind))
        messages = []
        if fill.any():
            messages.append(
                f"{self.name!r} holds a fill value such as -9999 or 9.97e36 that it does not "
                "declare. It is taken as missing; mask it, or set _FillValue in the file."
            )
        if self.unit is None:
            not_negative(raw, self.name, fill)
        elif doubt := self._doubt(raw, fill, self.unit):
            messages.append(doubt)
        return messages

    def _doubt(self, raw: Array, fill: NDArray[np.bool_], unit: Unit) -> str | None:
        kind = self.kind
        low, high = ((limit - unit.offset) / unit.scale for limit in kind.plausible)
        odd = (raw > high) & ~fill
        if not (kind.low_if_all and ((raw >= low) & ~fill).any()):
            odd |= (raw < low) & ~fill
        if not odd.any():
            return None
        example = float(np.ravel(raw)[np.argmax(odd)])
        # Low pressures pass in a profile, but a guess at the unit must make them ordinary.
        floor = kind.plausible[1] / 4 if kind.low_if_all else -math.inf
        likely = [
            text
            for text, other in ((text, parse_unit(text)) for text in kind.usual_units)
            if not _implausible(si := example * other.scale + other.offset, kind) and si > floor
        ]
        remedy = f"They look like {likely[0]!r}: if so, correct" if likely else "Check them, and"
        return (
            f"{self.name!r} has values far outside what is plausible for the {kind.label} "
            f"({low:g} to {high:g} in its units, {unit.text!r}). {remedy} its units."
        )
