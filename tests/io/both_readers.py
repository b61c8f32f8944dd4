"""Read with the bulk reader or with the careful one, and record all that comes of it."""

import warnings
from contextlib import contextmanager
from unittest.mock import patch

import numpy as np

import xneon
from xneon.io.text import _bulk, _open_sheet


@contextmanager
def reading(*, in_bulk, block=2**21):
    """Force one of the readers, and yield a mock that tells whether the careful one was called."""
    with (
        patch.multiple(_open_sheet, BULK_FROM_BYTES=0 if in_bulk else 2**60, _FEW_FILES=2**60),
        patch.object(_bulk, "_BLOCK_BYTES", block),
        patch.object(_open_sheet, "careful_sheet", wraps=_open_sheet.careful_sheet) as careful,
    ):
        yield careful


def outcome(function, path, options):
    """Open a path, and return the error's text, or else the whole result with its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", xneon.InputWarning)
        try:
            ds = function(path, **options).compute(scheduler="synchronous")
        except xneon.InputError as error:
            return str(error)
    bits = {
        name: (
            v.dims,
            v.dtype,
            str(v.attrs),
            v.values.tolist() if v.dtype == object else bits_of(v),
        )
        for name, v in ds.variables.items()
    }
    return bits, ds.attrs, ds.encoding, [str(each.message) for each in caught]


def bits_of(variable):
    """Return a variable's bytes, with the same bits for every NaN."""
    values = variable.values
    return (
        np.where(np.isnan(values), np.nan, values) if values.dtype == float else values
    ).tobytes()
