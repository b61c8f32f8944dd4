"""Barometric pressure, trace gases and soil heat flux on xarray, with uncertainty.

Importing the package registers the accessors ``.baro``, ``.tgas`` and ``.shf`` on Datasets.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from xneon._errors import InputError, InputWarning
from xneon._version import __version__
from xneon.baro._accessor import BaroAccessor
from xneon.catalog._gases import Gas
from xneon.meaning._annotate import annotate
from xneon.outputs._quantify import quantify
from xneon.reductions._average import average
from xneon.shf._accessor import ShfAccessor
from xneon.tgas._accessor import TgasAccessor
from xneon.tgas._analyzer import Analyzer
from xneon.tgas._particles import Aerosol
from xneon.uncertainty._derive import derive
from xneon.uncertainty._set_uncertainty import set_uncertainty

if _TYPE_CHECKING:
    from xneon import plot
    from xneon.baro._calibration import Calibration
    from xneon.batch._run import reprocess
    from xneon.inspection._inspect import Report, inspect
    from xneon.io._open import open_dataset, open_table
    from xneon.io.neon._calibration_xml import read_calibration
    from xneon.io.neon._open import open_neon
    from xneon.quality._control import process, screen
    from xneon.quality._thresholds import Thresholds
    from xneon.shf._plate import Plate

# The public names that are imported on first use, to keep `import xneon` quick, and their modules.
_LAZY_MODULES = {
    "Calibration": "xneon.baro._calibration",
    "Plate": "xneon.shf._plate",
    "Report": "xneon.inspection._inspect",
    "Thresholds": "xneon.quality._thresholds",
    "inspect": "xneon.inspection._inspect",
    "open_dataset": "xneon.io._open",
    "open_neon": "xneon.io.neon._open",
    "open_table": "xneon.io._open",
    "process": "xneon.quality._control",
    "screen": "xneon.quality._control",
    "read_calibration": "xneon.io.neon._calibration_xml",
    "reprocess": "xneon.batch._run",
}

__all__ = [
    "Aerosol",
    "Analyzer",
    "BaroAccessor",
    "Calibration",
    "Gas",
    "InputError",
    "InputWarning",
    "Plate",
    "Report",
    "ShfAccessor",
    "TgasAccessor",
    "Thresholds",
    "__version__",
    "annotate",
    "average",
    "derive",
    "inspect",
    "open_dataset",
    "open_neon",
    "open_table",
    "plot",
    "process",
    "quantify",
    "read_calibration",
    "reprocess",
    "screen",
    "set_uncertainty",
]


def __getattr__(name: str) -> object:
    """Import ``plot``, or a public name that is loaded on first use."""
    if name == "plot":
        return _import_module("xneon.plot")
    if name in _LAZY_MODULES:
        return getattr(_import_module(_LAZY_MODULES[name]), name)
    raise AttributeError(f"module 'xneon' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
