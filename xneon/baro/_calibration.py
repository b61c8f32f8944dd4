"""Describe a barometer's calibration certificate, and read its fields as numbers."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from xneon._docstrings import fill_docstring
from xneon._errors import InputError
from xneon._remedies import option
from xneon.quality._thresholds import (
    Amount,
    Instant,
    check_setting,
    read_amount_setting,
    read_time_setting,
    refusing_unknown_names,
)
from xneon.timeaxis._clock import EARLIEST, LATEST, Clock, time_text


@refusing_unknown_names
@dataclass(frozen=True)
@fill_docstring()
class Calibration:
    r"""A barometer's calibration: its polynomial, its uncertainty, and when it is valid.

    Any field may be a DataArray along site or sensor dimensions. Where a coefficient is NaN, the
    calibration does not apply to that sensor.

    Parameters
    ----------
    c0 : float, str or xarray.DataArray, default 0
        The offset. A plain number is in kPa; a string such as ``"0.05 hPa"`` has its own units.
    c1 : float or xarray.DataArray, default 1
        The gain.
    c2 : float, str or xarray.DataArray, default 0
        The curvature. A plain number is in kPa-1.
    measurement_uncertainty : float, str or xarray.DataArray, optional
        The standard uncertainty of one reading (NEON's U_CVALA1). A plain number is in kPa.
    mean_uncertainty : float, str or xarray.DataArray, optional
        The part of ``measurement_uncertainty`` that remains in a mean (U_CVALA3). By default all of
        it remains.
    start : str, datetime.datetime, numpy.datetime64 or xarray.DataArray, optional
        The first time at which the calibration is valid. It is on the readings' clock, unless it
        names a time zone.
    end : str, datetime.datetime, numpy.datetime64 or xarray.DataArray, optional
        The time at which the calibration expires. Until another calibration is valid, later
        readings still use it, and their ``_expired_calibration_flag`` is 1.
    certificate : int or xarray.DataArray, default 0
        Of several calibrations that are valid at one time, the highest number is used.
    suspect : bool or xarray.DataArray, default False
        Whether to flag the readings that the calibration applies to.
    drift : float, str or xarray.DataArray, optional
        The standard uncertainty that a reading gains in each year since ``start``. A plain number
        is in kPa.
    in_utc : bool, optional
        Whether a ``start`` or ``end`` with no zone is in UTC, as it is in NEON's files.

    See Also
    --------
    read_calibration : Read a calibration from NEON's XML.
    BaroAccessor.process : Apply calibrations, test the readings and take their means.

    Notes
    -----
    The calibrated pressure of a raw reading x, both in kPa, is Eq. 1 of the reference:

    .. math:: p = c_2\,x^2 + c_1\,x + c_0

    References
    ----------
    {NEON_pressure}

    Examples
    --------
    >>> import xneon
    >>> first = xneon.Calibration(c0=-0.012, measurement_uncertainty=0.024, end="2024-06-01")
    >>> second = xneon.Calibration(c0="0.05 hPa", start="2024-06-01", certificate=2)
    """

    __module__ = "xneon"

    c0: Amount = 0
    c1: "float | xr.DataArray" = 1
    c2: Amount = 0
    measurement_uncertainty: "Amount | None" = None
    mean_uncertainty: "Amount | None" = None
    start: "Instant | xr.DataArray | None" = None
    end: "Instant | xr.DataArray | None" = None
    certificate: "int | xr.DataArray" = 0
    suspect: "bool | xr.DataArray" = False
    drift: "Amount | None" = None
    in_utc: bool | None = field(default=None, repr=False, compare=False)

    def __post_init__(self) -> None:
        read_fields(self, Clock())


def read_fields(calibration: Calibration, clock: Clock) -> dict[str, xr.DataArray]:
    """Check the fields of a ``Calibration``, and return them as numbers by name.

    Pressures are in kPa. An uncertainty that is not given is NaN, but "drift" is left out if it is
    not given. Times are microseconds on ``clock``, the clock of the readings.
    """
    units = {"c0": "kPa", "c1": "1", "c2": "kPa-1", "certificate": "1", "suspect": "1"}
    numbers = {
        name: read_amount_setting(getattr(calibration, name), name, unit)
        for name, unit in units.items()
    }
    for name in ("c0", "c1", "c2"):
        if numbers[name].dims:
            # NaN is allowed here, and marks a sensor that the calibration does not apply to.
            check_setting(numbers[name], name, lambda x: ~np.isinf(x), "finite")
        else:
            check_setting(numbers[name], name, np.isfinite, "finite")
    uncertainties = ["measurement_uncertainty", "mean_uncertainty"]
    # Stored uncertainty budgets identify a calibration by a hash of these numbers. An entry for a
    # drift that was not given would change that hash.
    if calibration.drift is not None:
        uncertainties.append("drift")
    for name in uncertainties:
        given = getattr(calibration, name)
        numbers[name] = read_amount_setting(math.nan if given is None else given, name, "kPa")
        check_setting(
            numbers[name], name, lambda x: ~(x < 0) & ~np.isinf(x), "finite, and 0 or more"
        )
    # A time with no zone is never put in the zone of zone-aware readings, whose clock is on UTC.
    clock = Clock(clock.offset, "UTC" if calibration.in_utc else None)
    numbers["start"] = read_time_setting(calibration.start, "start", EARLIEST, clock)
    numbers["end"] = read_time_setting(calibration.end, "end", LATEST, clock)
    start, end = (array.values for array in xr.broadcast(numbers["start"], numbers["end"]))
    is_empty = end <= start
    if is_empty.any():
        raise InputError(
            f"A calibration ends at {time_text(end[is_empty][0])}, which is not after its start at "
            f"{time_text(start[is_empty][0])}. Correct start or end."
        )
    if "drift" in numbers and ((numbers["drift"] > 0) & (numbers["start"] == EARLIEST)).any():
        raise InputError(
            "A drift grows from the day of the calibration. Give that as " + option("start") + "."
        )
    return numbers


def as_calibrations(given: object) -> list[Calibration]:
    """Return the argument ``calibration`` as a list of ``Calibration``, which is empty for None.

    A mapping is taken as the keyword arguments of one ``Calibration``.
    """
    if given is None:
        return []
    items: list[Any] = [given]
    if isinstance(given, Sequence) and not isinstance(given, str):
        items = list(given)
    calibrations = [Calibration(**item) if isinstance(item, Mapping) else item for item in items]
    if not calibrations or not all(isinstance(item, Calibration) for item in calibrations):
        raise InputError(
            f"calibration={given!r:.60} is no xneon.Calibration, nor a list of one or more. "
            "xneon.read_calibration(path) makes one from NEON's XML; None applies none."
        )
    return calibrations
