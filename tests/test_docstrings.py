"""Every public docstring is complete numpydoc. Their examples run as doctests."""

import doctest
import inspect
import re

import pytest
from numpydoc.validate import validate

import xneon

# The summary begins on the line of the quotes, and a docstring may need no more than that.
NOT_ASKED = {"GL01", "ES01"}


def public_objects():
    for module in (xneon, xneon.plot):
        for name in module.__all__:
            found = getattr(module, name)
            if inspect.isfunction(found) or inspect.isclass(found):
                yield f"{module.__name__}.{name}", found
            if inspect.isclass(found) and not issubclass(found, Exception):
                for method, function in inspect.getmembers(found, inspect.isroutine):
                    if not method.startswith("_"):
                        yield f"{module.__name__}.{name}.{method}", function


PUBLIC = dict(public_objects())


@pytest.mark.parametrize("name", PUBLIC)
def test_numpydoc_finds_nothing_missing(name):
    assert [error for error in validate(name)["errors"] if error[0] not in NOT_ASKED] == []
    assert not re.findall(r"(?m)^ *\{\w+\}$", PUBLIC[name].__doc__)
    assert ">>>" in PUBLIC[name].__doc__


@pytest.mark.parametrize("name", [name for name in PUBLIC if "Accessor." in name])
def test_each_method_cites_its_source(name):
    assert "References\n" in PUBLIC[name].__doc__


@pytest.mark.parametrize("name", [name for name in PUBLIC if inspect.isclass(PUBLIC[name])])
def test_the_examples_of_a_class_run(name):
    """pytest does not find those of a class that gives ``xneon`` as its module."""
    for example in doctest.DocTestFinder().find(PUBLIC[name], name, module=False, globs={}):
        assert doctest.DocTestRunner(verbose=False).run(example).failed == 0
