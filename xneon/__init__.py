"""Barometric pressure, trace gases and soil heat flux on xarray, with uncertainty.

Importing the package registers the accessors ``.baro``, ``.tgas`` and ``.shf`` on Datasets.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from xneon._errors import InputError, InputWarning
from xneon._version import __version__
from xneon.baro import _accessor as _baro  # noqa: F401
from xneon.catalog._gases import Gas
from xneon.shf import _accessor as _shf  # noqa: F401
from xneon.tgas import _accessor as _tgas  # noqa: F401
from xneon.tgas._aerosol import Aerosol
from xneon.tgas._analyzer import Analyzer
from xneon.uncertainty._average import average
from xneon.uncertainty._declare import set_uncertainty

if _TYPE_CHECKING:
    from xneon import plot
    from xneon.baro._certificate import Calibration
    from xneon.batch._run import reprocess
    from xneon.io.neon._calibration_xml import read_calibration
    from xneon.io.neon._open_neon import open_neon
    from xneon.io.text._open_table import open_table
    from xneon.quality._thresholds import Thresholds
    from xneon.shf._plate import Plate

# Loaded on first use, which keeps `import xneon` quick.
_HOMES = {
    "Calibration": "xneon.baro._certificate",
    "Plate": "xneon.shf._plate",
    "Thresholds": "xneon.quality._thresholds",
    "open_neon": "xneon.io.neon._open_neon",
    "open_table": "xneon.io.text._open_table",
    "read_calibration": "xneon.io.neon._calibration_xml",
    "reprocess": "xneon.batch._run",
}

__all__ = [
    "Aerosol",
    "Analyzer",
    "Calibration",
    "Gas",
    "InputError",
    "InputWarning",
    "Plate",
    "Thresholds",
    "__version__",
    "average",
    "open_neon",
    "open_table",
    "plot",
    "read_calibration",
    "reprocess",
    "set_uncertainty",
]


def __getattr__(name: str) -> object:
    if name == "plot":
        return _import_module("xneon.plot")
    if name in _HOMES:
        return getattr(_import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'xneon' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
