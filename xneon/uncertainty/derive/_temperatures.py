"""Tells whether an equation gives a temperature, or a difference of two."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from xneon._warn import warn
from xneon.compiler._recording import Recording
from xneon.inputs._operand import Operand
from xneon.meaning.companions._lookup import is_difference
from xneon.uncertainty._implausible import Implausible

_COLDEST = 100.0  # K
_PROBES = 256


def too_cold(kelvins: Any) -> Implausible:
    return Implausible(
        kelvins < _COLDEST,
        f"The equation gives less than {_COLDEST:g} K, which is shown as a temperature far below "
        "freezing. It gets kelvins and must return them; for a difference, pass units='K'.",
    )


def gives_a_difference(recording: Recording, operands: Sequence[Operand]) -> bool:
    """Whether the result depends on temperatures, but not on where their zero is."""
    on_scale = tuple(map(_is_on_scale, operands))
    difference, zeros = _zero_points(recording, on_scale)
    in_degrees = [each.name for each in operands if each.dataset is None and each.unit.offset]
    if in_degrees and zeros > 1.5:
        warn(
            f"The equation adds up temperatures, and gets {in_degrees[0]!r} as one, in kelvins. If "
            "that is a correction or another difference, write it in K."
        )
    return difference


def _is_on_scale(operand: Operand) -> bool | None:
    """None if it is no temperature."""
    if not operand.unit.is_temperature:
        return None
    if operand.dataset is None:
        return bool(operand.unit.to_si(operand.values.values) > _COLDEST)
    return not is_difference(operand.name, operand.attrs)


@lru_cache(maxsize=512)
def _zero_points(recording: Recording, on_scale: tuple[bool | None, ...]) -> tuple[bool, float]:
    """Whether it gives a difference, and how many zero points its result holds at most."""
    rng = np.random.default_rng(0)
    points = [rng.uniform(0.1, 0.9, _PROBES) for _ in on_scale]
    points = [
        280 + 20 * point if each else point for point, each in zip(points, on_scale, strict=True)
    ]
    slopes = np.nan_to_num(recording.at(points)[1], posinf=0, neginf=0)
    used = [n for n, each in enumerate(on_scale) if each is not None and slopes[n].any()]
    if len(scales := slopes[[number for number in used if on_scale[number]]]):
        zeros = scales.sum(0)
        return bool(np.all(abs(zeros) <= 1e-9 * abs(scales).sum(0))), float(zeros.max())
    none = [0 * point if number in used else point for number, point in enumerate(points)]
    return bool(used) and not np.nan_to_num(recording.at(none)[0]).any(), 0.0
