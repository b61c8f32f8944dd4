"""Reads with the bulk reader or with the careful one, and records all that comes of it."""

import warnings
from contextlib import contextmanager
from unittest.mock import patch

import numpy as np

import xneon
from xneon.io.text import _bulk, _open_sheet


@contextmanager
def reading(*, in_bulk, block=2**21):
    with (
        patch.multiple(_open_sheet, BULK_FROM_BYTES=0 if in_bulk else 2**60, _FEW_FILES=2**60),
        patch.object(_bulk, "BLOCK_BYTES", block),
        patch.object(_open_sheet, "careful_sheet", wraps=_open_sheet.careful_sheet) as careful,
    ):
        yield careful


def outcome(function, path, options):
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
    values = variable.values
    return (
        np.where(np.isnan(values), np.nan, values) if values.dtype == float else values
    ).tobytes()
