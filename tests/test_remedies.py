"""A message keeps its remedies as data, wherever it is passed on."""

import pickle
import warnings

import pytest
import xarray as xr

import xneon
from xneon._errors import message_of, warn, within
from xneon._remedies import (
    Option,
    SetAttribute,
    joined,
    option,
    remedies_in,
    reworded,
    set_attribute,
)

MESSAGE = "Pass " + option("over", "ice") + ", or set " + set_attribute("it's", "units", "K") + "."
REMEDIES = [Option("over", "'ice'"), SetAttribute("it's", "units", "K")]


def test_a_message_is_its_python_wording():
    assert MESSAGE == "Pass over='ice', or set ds[\"it's\"].attrs['units'] = 'K'."
    assert remedies_in(MESSAGE) == REMEDIES


def test_only_the_remedies_are_reworded():
    message = "The column 'over=3' is odd. Pass " + option("over") + "."
    assert reworded(message, lambda _: "--over") == "The column 'over=3' is odd. Pass --over."


def test_joined_messages_keep_their_remedies():
    both = joined("; ", [MESSAGE, "plain", MESSAGE])
    assert both == "; ".join([MESSAGE, "plain", MESSAGE])
    assert remedies_in(both) == REMEDIES * 2


def test_an_error_keeps_them_under_a_prefix_when_cut_short_and_between_processes():
    with pytest.raises(xneon.InputError) as caught, within("x" * 400):
        raise xneon.InputError(MESSAGE)
    arrived = pickle.loads(pickle.dumps(caught.value))
    assert type(arrived.args[0]) is str and len(arrived.args[0]) < 200
    assert remedies_in(message_of(arrived)) == REMEDIES


def test_a_warning_keeps_them():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warn(MESSAGE)
    assert remedies_in(message_of(caught[0].message)) == REMEDIES


def test_a_missing_input_names_its_argument():
    with pytest.raises(xneon.InputError) as caught:
        xr.Dataset().baro.altimeter(pressure="835 hPa")
    assert Option("altitude", "") in remedies_in(message_of(caught.value))
