"""Read NEON's calibration files, which are XML."""

import math
import os
import re
from xml.etree.ElementTree import Element

import numpy as np
from defusedxml import DefusedXmlException, ElementTree

from xneon._docstrings import fill_docstring
from xneon._errors import InputError
from xneon._user_files import expand_home, read_bytes
from xneon.baro._calibration import Calibration
from xneon.catalog._quantities import PRESSURE
from xneon.timeaxis._clock import EARLIEST, Clock
from xneon.units._parsing import parse_unit, try_unit


@fill_docstring()
def read_calibration(path: str | os.PathLike[str]) -> Calibration:
    r"""Read one of NEON's calibration files (XML), which describes one stream of one sensor.

    The file does not say what its sensor measures, so take care to pass the barometer's.

    Parameters
    ----------
    path : str or os.PathLike
        The file. XML entities are never expanded, and nothing else is opened.

    Returns
    -------
    xneon.Calibration
        The coefficients ``c0``, ``c1`` and ``c2``, the standard uncertainties in kPa, the
        ``start`` and ``end`` of the calibration's validity in UTC, the number of its
        ``certificate``, and whether it is ``suspect``.

    Raises
    ------
    InputError
        If the file cannot be read, declares XML entities, lacks an entry that is needed, or has a
        polynomial of more than the second degree.

    See Also
    --------
    Calibration : Give the same numbers directly.
    BaroAccessor.screen : Apply calibrations to raw readings.

    Notes
    -----
    ``CVALA0`` to ``CVALA2`` are the coefficients :math:`c_0` to :math:`c_2`, with 0 for an absent
    term. They turn a reading :math:`p` in kPa into

    .. math:: c_0 + c_1 p + c_2 p^2

    ``U_CVALA1`` and ``U_CVALA3`` are the uncertainties of a reading and of a mean, and ``CVALR1``
    marks a suspect calibration. An entry that has a unit of pressure is converted to kPa.

    References
    ----------
    {NEON_pressure}

    Examples
    --------
    >>> import pathlib, tempfile, xneon
    >>> xml = '''<CalVal>
    ...   <StreamCalVal>
    ...     <CalibrationCoefficient><Name>CVALA1</Name><Value>1.001</Value></CalibrationCoefficient>
    ...     <CertificateNumber>42</CertificateNumber>
    ...   </StreamCalVal>
    ...   <ValidTimeRange>
    ...     <StartTime>2024-01-01T00:00:00</StartTime><EndTime>2025-01-01T00:00:00</EndTime>
    ...   </ValidTimeRange>
    ... </CalVal>'''
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "barometer.xml")
    ...     _ = path.write_text(xml)
    ...     calibration = xneon.read_calibration(path)
    >>> print(calibration.c0, calibration.c1, calibration.certificate)
    0.0 1.001 42
    """
    try:
        return _calibration_in(_parse_xml(read_bytes(expand_home(path))))
    except _Malformed as cause:
        raise InputError(
            f"{path} is not a usable NEON calibration file: {cause}. Get the file again, or give "
            "its numbers to xneon.Calibration."
        ) from None


class _Malformed(Exception):
    """What is wrong with a calibration file, as a clause such as "it has no ..."."""


def _parse_xml(content: bytes) -> Element:
    """Parse a calibration file safely, and return its root. It must describe one data stream."""
    try:
        root = ElementTree.fromstring(content)
    except DefusedXmlException:
        raise _Malformed("its XML declares entities, which are not expanded") from None
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise _Malformed(f"its XML is malformed ({error})") from None
    if root.tag != "CalVal":
        raise _Malformed(f"its root element is <{root.tag}>, not <CalVal>")
    stream_count = len(root.findall("StreamCalVal"))
    if stream_count != 1:
        raise _Malformed(f"it has {stream_count} <StreamCalVal> elements, not one")
    return root


def _calibration_in(root: Element) -> Calibration:
    """Make the calibration that a file's root element describes."""
    coefficients = _named_numbers(root, "CalibrationCoefficient", r"CVALA\d+|CVALR1")
    uncertainties = _named_numbers(root, "Uncertainty", "U_CVALA[13]")
    suspect = coefficients.pop("CVALR1", 0)
    if not coefficients:
        raise _Malformed("it has none of the coefficients CVALA0, CVALA1 and CVALA2")
    c0, c1, c2 = (coefficients.pop(f"CVALA{power}", 0.0) for power in range(3))
    # Only coefficients beyond the second degree are left. They must be 0.
    if higher_order_names := [name for name, value in coefficients.items() if value]:
        raise _Malformed(
            f"it has {higher_order_names[0]}, but a barometer's polynomial ends with CVALA2"
        )
    certificate = _required_text(root, "StreamCalVal/CertificateNumber")
    if not certificate.isdecimal():
        raise _Malformed(f"its CertificateNumber is {certificate!r}")
    try:
        return Calibration(
            c0=c0,
            c1=c1,
            c2=c2,
            measurement_uncertainty=uncertainties.get("U_CVALA1"),
            mean_uncertainty=uncertainties.get("U_CVALA3"),
            start=_required_time(root, "ValidTimeRange/StartTime"),
            end=_required_time(root, "ValidTimeRange/EndTime"),
            certificate=int(certificate),
            suspect=bool(suspect),
            in_utc=True,
        )
    except InputError as error:
        # Only the first sentence is kept, since its remedy is about arguments and not about a file.
        raise _Malformed(str(error).partition(". ")[0].rstrip(".")) from None


def _required_text(root: Element, path: str) -> str:
    """Return the text of the element at ``path``, which must be there and not be empty."""
    text = (root.findtext(path) or "").strip()
    if not text:
        raise _Malformed(f"it has no {path}")
    return text


def _required_time(root: Element, path: str) -> np.datetime64:
    """Read the element at ``path`` as a time."""
    return np.datetime64(Clock().microseconds(_required_text(root, path), path, EARLIEST), "us")


def _named_numbers(root: Element, tag: str, name_pattern: str) -> dict[str, float]:
    """Return the value of each ``tag`` element whose name matches a pattern, by name.

    Values with a unit of pressure are converted to kPa. A value that is not a finite number is
    refused, and so are two different values for one name.
    """
    numbers: dict[str, float] = {}
    for entry in root.iterfind(f"StreamCalVal/{tag}"):
        name = (entry.findtext("Name") or "").strip()
        if not re.fullmatch(name_pattern, name):
            continue
        text = (entry.findtext("Value") or "").strip()
        try:
            number = float(text)
        except ValueError:
            number = math.nan
        if not math.isfinite(number):
            raise _Malformed(f"its {name} is {text!r}, not a number")
        unit = try_unit(entry.get("units"))
        if unit and unit.fits(PRESSURE.unit):
            number *= unit.scale / parse_unit("kPa").scale
        if numbers.setdefault(name, number) != number:
            raise _Malformed(f"it has two values for {name}")
    return numbers
