"""Reads NEON's calibration files."""

import math
import os
import re
from xml.etree.ElementTree import Element

import numpy as np
from defusedxml import DefusedXmlException, ElementTree

from xneon._errors import InputError
from xneon._user_files import from_home, read_bytes
from xneon.baro._calibration import Calibration
from xneon.catalog._quantities import PRESSURE
from xneon.timeaxis._clock import EARLIEST, Clock
from xneon.units._parsing import parse_unit, try_unit


def read_calibration(path: str | os.PathLike[str]) -> Calibration:
    """Read one of NEON's calibration files (XML), which describes one stream of one sensor.

    ``CVALA0`` to ``CVALA2`` are the polynomial, with 0 for an absent term. ``U_CVALA1`` and
    ``U_CVALA3`` are the uncertainties of a reading and of a mean, and ``CVALR1`` marks a suspect
    calibration. The file does not say what its sensor measures: pass the barometer's.

    Args:
        path: The file. XML entities are never expanded, and nothing else is opened.
    """
    try:
        return _calibration(_root(read_bytes(from_home(path))))
    except _Malformed as cause:
        raise InputError(
            f"{path} is not a usable NEON calibration file: {cause}. Get the file again, or give "
            "its numbers to xneon.Calibration."
        ) from None


class _Malformed(Exception):
    pass


def _root(content: bytes) -> Element:
    try:
        root = ElementTree.fromstring(content)
    except DefusedXmlException:
        raise _Malformed("its XML declares entities, which are not expanded") from None
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise _Malformed(f"its XML is malformed ({error})") from None
    if root.tag != "CalVal":
        raise _Malformed(f"its root element is <{root.tag}>, not <CalVal>")
    if (streams := len(root.findall("StreamCalVal"))) != 1:
        raise _Malformed(f"it has {streams} <StreamCalVal> elements, not one")
    return root


def _calibration(root: Element) -> Calibration:
    coefficients = _numbers(root, "CalibrationCoefficient", r"CVALA\d+|CVALR1")
    uncertainties = _numbers(root, "Uncertainty", "U_CVALA[13]")
    suspect = coefficients.pop("CVALR1", 0)
    if not coefficients:
        raise _Malformed("it has none of the coefficients CVALA0, CVALA1 and CVALA2")
    c0, c1, c2 = (coefficients.pop(f"CVALA{power}", 0.0) for power in range(3))
    if higher := [name for name, value in coefficients.items() if value]:
        raise _Malformed(f"it has {higher[0]}, but a barometer's polynomial ends with CVALA2")
    certificate = _text(root, "StreamCalVal/CertificateNumber")
    if not certificate.isdecimal():
        raise _Malformed(f"its CertificateNumber is {certificate!r}")
    try:
        return Calibration(
            c0,
            c1,
            c2,
            uncertainties.get("U_CVALA1"),
            uncertainties.get("U_CVALA3"),
            _time(root, "ValidTimeRange/StartTime"),
            _time(root, "ValidTimeRange/EndTime"),
            int(certificate),
            bool(suspect),
            in_utc=True,
        )
    except InputError as error:
        raise _Malformed(str(error).partition(". ")[0].rstrip(".")) from None


def _text(root: Element, path: str) -> str:
    if not (text := (root.findtext(path) or "").strip()):
        raise _Malformed(f"it has no {path}")
    return text


def _time(root: Element, path: str) -> np.datetime64:
    return np.datetime64(Clock().microseconds(_text(root, path), path, EARLIEST), "us")


def _numbers(root: Element, tag: str, wanted: str) -> dict[str, float]:
    """The wanted entries by name. Those with a unit of pressure come in kPa."""
    numbers: dict[str, float] = {}
    for entry in root.iterfind(f"StreamCalVal/{tag}"):
        name, text = ((entry.findtext(part) or "").strip() for part in ("Name", "Value"))
        if not re.fullmatch(wanted, name):
            continue
        try:
            number = float(text)
        except ValueError:
            number = math.nan
        if not math.isfinite(number):
            raise _Malformed(f"its {name} is {text!r}, not a number")
        if (unit := try_unit(entry.get("units"))) and unit.fits(PRESSURE.unit):
            number *= unit.scale / parse_unit("kPa").scale
        if numbers.setdefault(name, number) != number:
            raise _Malformed(f"it has two values for {name}")
    return numbers
