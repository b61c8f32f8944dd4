"""Files from real loggers, against their conversions to TOA5."""

import csv
from decimal import Decimal

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from xneon.io._campbell import is_tob, read_tob

# The conversion reads these two IEEE8 fields with their bytes in the wrong order.
MISREAD = {("TOB1_full9", "temp_Avg(3)"), ("TOB1_full9", "temp(3)")}


def read(data, stem):
    """Read one of the real binary tables among the test data."""
    content = (data / f"field/text/{stem}.dat").read_bytes()
    assert is_tob(content[:8])
    return read_tob(content, stem)


@pytest.mark.parametrize("stem", ["TOB1_full9", "TOB3_long19", "TOB3_partial3"])
def test_a_sample_equals_its_conversion(data, stem):
    table = read(data, stem)
    text = (data / f"field/text/{stem}_as_TOA5.dat").read_text("utf-8")
    assert not is_tob(text.encode())
    logger, names, units, processing, *rows = csv.reader(text.splitlines())
    assert table.logger == [stem[:4], *logger[1:]]
    assert (table.names, table.units, table.processing) == (names[1:], units[1:], processing[1:])
    comparisons = zip(names, [table.times, *table.columns], zip(*rows, strict=True), strict=True)
    for name, column, cells in comparisons:
        if column.dtype == object:
            assert column.tolist() == list(cells)
        elif column.dtype == "M8[ns]":
            assert_array_equal(column, np.array(cells, "M8[ns]"))
        elif (stem, name) in MISREAD:
            known = ~np.isnan(column)
            assert_allclose(column[known].byteswap(), np.array(cells, float)[known], rtol=1e-9)
        else:
            assert column.dtype == np.float64
            for value, cell in zip(column, cells, strict=True):
                if cell == "NAN":
                    assert np.isnan(value)
                else:
                    half_of_last_digit = Decimal(5).scaleb(Decimal(cell).as_tuple().exponent - 1)
                    assert abs(Decimal(value) - Decimal(cell)) <= half_of_last_digit, name


def test_a_logger_s_own_doubles_agree_with_its_floats(data):
    table = read(data, "TOB1_full9")
    columns = dict(zip(table.names, table.columns, strict=True))
    assert_allclose(columns["temp(3)"], 1.1 * columns["rand"], rtol=1e-6)
    assert np.isnan(columns["temp_Avg(3)"]).all()


def test_a_flux_table(data):
    table = read(data, "TOB1_23861_Flux_CSFormat_32")
    assert len(table.times) == 402
    assert table.times[0] == np.datetime64("2022-04-13T00:30")
    assert table.columns[table.names.index("PA")][0] == pytest.approx(83.26377, abs=5e-6)
