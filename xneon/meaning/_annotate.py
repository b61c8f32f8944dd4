"""Settles what each variable of a Dataset is, and writes that down as attributes."""

import re
from collections.abc import Collection, Hashable, Mapping

import xarray as xr

from xneon._dask_arrays import explains_query_planning
from xneon._errors import InputError
from xneon._internals import share_data
from xneon.meaning._attributes import (
    DIALECT,
    GIVEN_DIALECT,
    MEASURED_AT,
    NAME_READ,
    Attrs,
    is_result,
    stated,
    with_inferred,
)
from xneon.meaning._names import SAYS_NOTHING, read_name
from xneon.meaning._weigh import Standing, weigh
from xneon.meaning.companions._links import link_companions
from xneon.meaning.companions._lookup import ancillary_names
from xneon.meaning.dialects._apply import Statements
from xneon.meaning.dialects._choice import DialectArgument, Dialects
from xneon.meaning.dialects._schema import Dialect
from xneon.sources._source import ROLE
from xneon.timeaxis._axis import keep_labels_of_bounds
from xneon.units._pint_arrays import units_text


@explains_query_planning
def annotate(ds: xr.Dataset, dialect: DialectArgument = None) -> xr.Dataset:
    """The same variables under the same names, with the attributes that say what they are.

    The accessors do this for themselves. Call it to see or store what xneon takes each variable
    for, or to read a Dataset in a dialect. Nothing is computed, ``ds`` is not changed, and a second
    call changes nothing more.

    Args:
        ds: The Dataset.
        dialect: What its producer's variables mean: the name of a built-in dialect, a TOML file,
            a folder of such files, or a mapping. By default a built-in one is recognised by the
            Dataset's attributes. False turns that off.

    Example:
        >>> import xarray as xr, xneon
        >>> ds = xneon.annotate(xr.Dataset({"TA": ((), 12.0, {"units": "degC"})}))
        >>> ds.TA.standard_name, ds.TA.xneon_evidence
        ('air_temperature', 'name only')
    """
    return annotated(ds, Dialects.of(dialect))


def annotated(ds: xr.Dataset, dialects: Dialects, fixed_units: Collection[str] = ()) -> xr.Dataset:
    """No dialect replaces the units of the variables in ``fixed_units``."""
    if not isinstance(ds, xr.Dataset):
        raise InputError(
            f"A Dataset is needed, not a {type(ds).__name__}, since it holds the companions. "
            "Pass the Dataset and the variable's name."
        )
    variables = {name: v for name, v in ds.variables.items() if isinstance(name, str)}
    names_read = {name: _name_to_read(name, variables) for name in variables}
    by_name = {read: name for name, read in names_read.items()} | {n: n for n in variables}
    own = {name: _own_attrs(v.attrs, names_read[name]) for name, v in variables.items()}

    statements = Statements(variables, own, names_read, by_name, fixed_units, ds.attrs)
    if recognised := dialects.for_dataset(ds.attrs, own.values()):
        statements.apply(recognised, given=False)
    if given := dialects.given_for(ds.attrs.get(DIALECT)):
        statements.apply(given, given=True)

    links = link_companions(variables, own, names_read, by_name)
    # X_altitude is where X was measured, and says nothing of other variables.
    altitudes = {link[MEASURED_AT] for link in links.values() if MEASURED_AT in link}
    result = _copy(ds, statements.new_values)
    dims, coordinates, written = ds.dims, set(ds.coords), result.variables
    for name, attrs in own.items():
        written[name].attrs = attrs
        standing = Standing(
            aside=ROLE in attrs or name in altitudes or ROLE in links.get(name, ()),
            is_dim=name in dims,
            is_coordinate=name in coordinates,
            copied=is_result(attrs) and f"{name}_flag" not in ancillary_names(attrs, variables),
        )
        inferred = weigh(names_read[name], attrs, units_text(written[name]), standing)
        inferred |= links.get(name, {})
        marked = DIALECT in attrs or GIVEN_DIALECT in attrs or name in altitudes
        if inferred or marked or names_read[name] != name:
            written[name].attrs = with_inferred(attrs, inferred, names_read[name])
    result.attrs.update(dialects.record(recognised))
    dialects.label_times(result, recognised)
    keep_labels_of_bounds(result)
    return result


def in_dialect(ds: xr.Dataset, dialect: Dialect, fixed_units: Collection[str]) -> xr.Dataset:
    """A table with what the dialect that its header was recognised by says of it."""
    variables = {str(name): variable for name, variable in ds.variables.items()}
    known = [*dialect.variables, *(rule.get("flag", "") for rule in dialect.variables.values())]
    mended = {_as_r_mends(key): key for key in known if "*" not in key and key not in variables}
    names_read = {name: mended.get(name, name) for name in variables}
    by_name = {read: name for name, read in names_read.items()}
    own = {name: dict(variable.attrs) for name, variable in variables.items()}
    statements = Statements(variables, own, names_read, by_name, fixed_units, ds.attrs)
    statements.apply(dialect, given=False)
    result = _copy(ds, statements.new_values)
    for name, attrs in own.items():
        result.variables[name].attrs = attrs
    return result


def _as_r_mends(name: str) -> str:
    """A column's name after ``read.csv``."""
    return re.sub(r"[^\w.]", ".", name if name[:1].isalpha() else f"X{name}")


def _name_to_read(name: str, variables: Mapping[str, xr.Variable]) -> str:
    """A variable's name or, if that says nothing, the one that it had when it was annotated.

    If another variable still has that one, this is no rename but something derived from it.
    """
    earlier = str(variables[name].attrs.get(NAME_READ, name))
    if earlier in variables or read_name(name, units_text(variables[name])) != SAYS_NOTHING:
        return name
    return earlier


def _own_attrs(attrs: Attrs, name_read: str) -> dict[str, object]:
    """Inferences are made afresh, so that none outlives the name or the units that it rests on."""
    own = stated(attrs)
    if str(attrs.get(NAME_READ, name_read)) != name_read:
        # The dialect spoke of another variable.
        own = {key: value for key, value in own.items() if key not in (DIALECT, GIVEN_DIALECT)}
    return own


def _copy(ds: xr.Dataset, new_values: Mapping[Hashable, xr.Variable]) -> xr.Dataset:
    """A shallow copy that, unlike xarray's own, shares what is later read from a file."""
    ds = ds.assign(new_values) if new_values else ds
    copy = ds.copy()
    for copied, variable in zip(copy.variables.values(), ds.variables.values(), strict=True):
        share_data(copied, variable)
    return copy
