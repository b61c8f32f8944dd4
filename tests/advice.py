"""Does what a message advises, as a user would."""

import re
import warnings

import pytest

import xneon


def message_of(call):
    """The refusal, or else the first warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", xneon.InputWarning)
        try:
            call().compute()
        except xneon.InputError as error:
            return str(error)
    said = [str(each.message) for each in caught if each.category is xneon.InputWarning]
    return said[0] if said else pytest.fail("nothing was said")


def with_units_advised(ds, message):
    name, units = re.search(r"ds\['(.+?)'\]\.attrs\['units'\] = '(.+?)'", message).groups()
    return ds.assign({name: ds[name].assign_attrs(units=units)})


def arguments_advised(message, *names):
    """The first value that a message gives for each of some keywords."""
    return {name: re.search(rf"\b{name}='(.+?)'", message)[1] for name in names}


# For tests of something else, in air so cold that a formula says that it is out of its range.
in_the_cold = pytest.mark.filterwarnings("ignore:Saturation over .* outside the range")
