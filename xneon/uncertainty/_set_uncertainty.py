"""Declare the uncertainty of a variable.

``set_uncertainty`` checks its arguments, turns the value or the data sheet into a ``Declaration``
for each source and variable, records which error each of them is, and stores them.
"""

import math
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import xarray as xr

from xneon._dask import explains_unsupported_dask_mode
from xneon._docstrings import fill_docstring
from xneon._errors import InputError, check_choice, suggestion
from xneon._remedies import option
from xneon.catalog._limits import kind_for_unit
from xneon.companions._sources import (
    CORRELATIONS,
    DECLARED,
    NAMED,
    ORIGIN,
    PERIODS,
    RANDOM_STEP,
    SENSOR,
    SHARED_BY,
    SOURCE_NAME,
    UNITS_ASSUMED,
    Correlation,
    digest,
)
from xneon.inputs._call import DIVISORS, Argument, Distribution, Inputs, given_amount, numbers_along
from xneon.inputs._operand import Operand
from xneon.meaning._site import SiteNames
from xneon.timeaxis._axis import TimeAxis
from xneon.timeaxis._clock import SECOND, has_dates, time_dims
from xneon.uncertainty._data_sheets import SensorArgument, declare_from_sheet, find_sheet
from xneon.uncertainty._declaration import Declaration, store_as_components, store_as_total
from xneon.units._parsing import parse_unit_leniently


@explains_unsupported_dask_mode
@fill_docstring()
def set_uncertainty(
    ds: xr.Dataset,
    variable: str | Sequence[str],
    value: "Argument | None" = None,
    *,
    source: str | None = None,
    sensor: SensorArgument = None,
    distribution: Distribution = "normal",
    relative: bool = False,
    coverage_factor: float = 1,
    degrees_of_freedom: "float | xr.DataArray | None" = None,
    correlation: Correlation = "systematic",
    separate_along: Sequence[str] | str | None = None,
    temperature: "Argument | None" = None,
) -> xr.Dataset:
    r"""Declare a source of uncertainty of a variable, which later calls then propagate.

    Parameters
    ----------
    ds : xarray.Dataset
        The Dataset, which is not changed.
    variable : str or list of str
        The name of a data variable or coordinate. The variables in a list have one error in common,
        such as the error of their logger.
    value : float, str, pint.Quantity or xarray.DataArray, optional
        The size of the uncertainty: a number in the variable's units, a string such as
        ``"0.2 K"``, a quantity, an array, or the name of another variable. Give either this or
        ``sensor``.
    source : str, optional
        A name for this source of uncertainty. A named source is added to the variable's other
        sources, and replaces only a source of the same name. It is the same error in every file of
        a site that declares it. Without a name, the new uncertainty replaces all earlier sources.
    sensor : str, os.PathLike or dict, optional
        In place of ``value``, a data sheet: the name of a built-in sheet such as ``"HMP155"``, a
        TOML file, or a mapping of the same form. Without ``source``, the sheet replaces all earlier
        sources except the sources that you have named.
    distribution : {"normal", "rectangular", "triangular"}, default "normal"
        With ``"rectangular"`` or ``"triangular"``, ``value`` is a half-width.
    relative : bool, default False
        Whether ``value`` is a fraction of the variable's value.
    coverage_factor : float, default 1
        What ``value`` is divided by, if it is an expanded uncertainty. It is only for a normal
        distribution.
    degrees_of_freedom : float or xarray.DataArray, optional
        The degrees of freedom of the source, 1 or more. The default is 100.
    correlation : {"systematic", "random"}, default "systematic"
        A systematic error is shared by all times. Random errors are independent from one time to
        the next, and so shrink in a mean.
    separate_along : str or list of str, optional
        The dimensions other than time along which the errors are independent, such as ``"site"``.
        By default a random error is independent along all dimensions, and a systematic error is
        shared along all. It may also name a coordinate along time, such as a calibration's number.
        The error is then shared only among the times at which that coordinate has the same value.
    temperature : str, xarray.DataArray or pint.Quantity, optional
        The temperature of the sensor, if the data sheet needs it. By default it is a thermometer's
        own reading, or for another sensor the air temperature.

    Returns
    -------
    xarray.Dataset
        A copy of ``ds`` with ``<variable>_uncertainty``, the total standard uncertainty in the
        variable's units. Each named source is also a variable, ``<variable>_uncertainty_<source>``.

    Raises
    ------
    InputError
        If the value is negative or its units do not fit, if the data sheet has no figure for the
        variable, or if the arguments contradict each other.

    Warns
    -----
    InputWarning
        If readings are outside the data sheet's ranges, where their uncertainty is missing. Also if
        the sheet needs a temperature and none is found, so that its largest figure is taken.

    See Also
    --------
    derive : Propagate uncertainties through your own equation.
    average : Take means, in which only independent errors shrink.

    Notes
    -----
    For a ``value`` :math:`a` and a ``coverage_factor`` :math:`k`, the standard uncertainty of a
    normal, a rectangular and a triangular distribution is

    .. math::

        u = \frac{a}{k}, \qquad u = \frac{a}{\sqrt{3}}, \qquad u = \frac{a}{\sqrt{6}}.

    A variable's sources :math:`s` are independent of each other, so its total is

    .. math::

        u_c = \sqrt{\sum_s u_s^2}.

    References
    ----------
    {GUM}

    Examples
    --------
    >>> import xarray as xr, xneon
    >>> ds = xr.Dataset({"t": ("time", [11.0, 12.0], {"units": "degC"})})
    >>> ds = xneon.set_uncertainty(ds, "t", "0.6 K", coverage_factor=2, source="calibration")
    >>> ds = xneon.set_uncertainty(ds, "t", 0.4, correlation="random", source="noise")
    >>> float(ds.t_uncertainty)
    0.5
    """
    names = _variable_names(Inputs(ds).ds, variable)
    check_choice("correlation", correlation, CORRELATIONS)
    if source is not None:
        if not isinstance(source, str) or not source.strip():
            raise InputError(option("source", source) + " must be a name, such as 'calibration'.")
        source = source.strip()
    divisor = _divisor(distribution, coverage_factor)
    if (sensor is None) == (value is None):
        raise InputError(
            "Give either value, as in '0.2 K', or a data sheet, as in sensor='HMP155'."
        )
    if sensor is not None and (divisor != 1 or relative or correlation == "random"):
        raise InputError(
            "A data sheet has its own distribution, coverage factor and correlation. Leave those "
            "out, and add another source with a call of its own."
        )
    if sensor is None and temperature is not None:
        raise InputError(
            option("temperature") + " is for a data sheet. Give sensor=, or leave it out."
        )
    sheet = None if sensor is None else find_sheet(sensor)
    ds, separate = _read_separate_along(ds, names, separate_along)

    by_variable: dict[str, list[Declaration]] = {}
    for name in names:
        inputs, operand = _read_variable(ds, name)
        if sheet is None:
            declarations = [
                _declare_value(inputs, operand, value, source, correlation, relative=relative)
            ]
        else:
            declarations = declare_from_sheet(sheet, inputs, operand, temperature, source)
        freedom = _read_freedom(inputs, operand, degrees_of_freedom)
        by_variable[name] = [
            replace(declaration, amount=declaration.amount / divisor, degrees_of_freedom=freedom)
            for declaration in declarations
        ]
    return _store(ds, by_variable, source, separate)


def _variable_names(ds: xr.Dataset, variable: object) -> list[str]:
    """Check that ``variable`` is a name in the Dataset or a list of them, and list each once."""
    names = list(variable) if isinstance(variable, list | tuple) and variable else [variable]
    for name in names:
        if not isinstance(name, str) or name not in ds.variables:
            raise InputError(f"There is no variable {name!r}. {suggestion(name, ds.variables)}")
    return list(dict.fromkeys(map(str, names)))


def _divisor(distribution: Distribution, coverage_factor: float) -> float:
    """Return what a stated uncertainty is divided by to give a standard uncertainty."""
    check_choice("distribution", distribution, DIVISORS)
    if not isinstance(coverage_factor, Real) or not 0 < coverage_factor < math.inf:
        raise InputError(f"coverage_factor={coverage_factor!r} must be one number above 0.")
    if distribution != "normal" and coverage_factor != 1:
        raise InputError(
            f"The half-width of a {distribution} distribution has no coverage factor. Give one of "
            "the two."
        )
    return DIVISORS[distribution] * coverage_factor


def _read_separate_along(
    ds: xr.Dataset, names: Sequence[str], separate_along: Sequence[str] | str | None
) -> tuple[xr.Dataset, list[str] | None]:
    """Check ``separate_along``, which says along what a declared error is independent.

    Each entry is a dimension that all the variables in ``names`` have, or a variable that labels
    periods of time, such as a calibration's number. Return the Dataset, in which such a variable
    has become a coordinate so that results keep it, and the entries as ``Source.separate`` stores
    them. There the name of such a variable has the prefix ``PERIODS``.
    """
    if separate_along is None:
        return ds, None
    common_dims = [
        dim
        for dim in ds.variables[names[0]].dims
        if all(dim in ds.variables[name].dims for name in names)
    ]
    time_dim_names = time_dims(ds, common_dims)
    # A variable can label periods if it runs along time and has only the common dimensions.
    possible_label_names = [
        name
        for name, variable in ds.variables.items()
        if name not in (*ds.dims, *names)
        and set(variable.dims) <= set(common_dims)
        and any(dim in time_dim_names for dim in variable.dims)
    ]
    entries = list(separate_along) if isinstance(separate_along, list | tuple) else [separate_along]
    for entry in entries:
        check_choice("separate_along", entry, map(str, (*common_dims, *possible_label_names)))
    label_names = [entry for entry in entries if entry in possible_label_names]
    if len(label_names) > 1:
        raise InputError(
            f"separate_along={separate_along!r} has two coordinates along time. Make one whose "
            "label changes whenever either does."
        )
    separate = [f"{PERIODS}{entry}" if entry in label_names else str(entry) for entry in entries]
    return ds.set_coords(label_names), separate


def _read_variable(ds: xr.Dataset, name: str) -> tuple[Inputs, Operand]:
    """Read a variable without its uncertainty and flags, in whatever units it has.

    The ``Inputs`` that are returned with it can read further arguments, aligned with the variable.
    """
    inputs = Inputs(ds)
    located = inputs.locate(name, "variable")
    unit = parse_unit_leniently(located.variable.attrs.get("units"))
    operand = Operand(name, located.variable, unit, kind_for_unit(unit), dataset=inputs.ds)
    inputs.add(operand)
    return inputs, operand


def _declare_value(
    inputs: Inputs,
    operand: Operand,
    value: object,
    source: str | None,
    correlation: Correlation,
    *,
    relative: bool,
) -> Declaration:
    """Turn the argument ``value`` of ``set_uncertainty`` into a declaration for one variable.

    Its ``amount`` is the uncertainty as the user stated it, in the variable's units. The caller
    still has to divide that by the coverage factor, or by the distribution's divisor.
    """
    located = inputs.locate(value, "value")
    amount = given_amount(inputs, operand, located, "value", relative=relative)
    attrs = {}
    takes_variables_units = relative or "units" not in located.variable.attrs
    if takes_variables_units and operand.unit.text:
        attrs[UNITS_ASSUMED] = operand.unit.text
    taken_from = located.name if located.dataset is inputs.ds else ""
    return Declaration(source, amount, correlation, attrs=attrs, taken_from=taken_from)


def _read_freedom(inputs: Inputs, operand: Operand, argument: object) -> xr.Variable | None:
    """Read and check the argument ``degrees_of_freedom``. None stands for the default."""
    if argument is None:
        return None
    freedom = numbers_along(inputs, operand, inputs.locate(argument, "degrees_of_freedom"))
    if freedom.chunks is None and (freedom.values < 1).any():
        raise InputError(f"degrees_of_freedom= of {operand.name!r} must be 1 or more.")
    return freedom


def _store(
    ds: xr.Dataset,
    by_variable: Mapping[str, Sequence[Declaration]],
    source: str | None,
    separate: Sequence[str] | None,
) -> xr.Dataset:
    """Return the Dataset with the uncertainties that one call of ``set_uncertainty`` declared.

    Each declaration first gets the attributes that identify its error and give its correlation.
    ``source`` and ``separate`` come from the call's arguments ``source`` and ``separate_along``.
    """
    call_origin = f"{DECLARED}{uuid.uuid4().hex[:16]}"
    for name, declarations in by_variable.items():
        _, operand = _read_variable(ds, name)
        completed_declarations = []
        for declaration in declarations:
            shared_by = _variables_sharing(declaration, by_variable)
            declaration = _with_origin(ds, declaration, shared_by, call_origin)
            completed_declarations.append(
                _with_correlation(ds, declaration, operand, shared_by, separate)
            )
        # A declaration without a name is always the variable's only one.
        if completed_declarations[0].name is None:
            ds = store_as_total(ds, operand, completed_declarations[0])
        else:
            new_names = [declaration.name for declaration in completed_declarations]
            ds = store_as_components(
                ds, operand, completed_declarations, partial(_survives, source, new_names)
            )
    return ds


def _variables_sharing(
    declaration: Declaration, by_variable: Mapping[str, Sequence[Declaration]]
) -> list[str]:
    """List, sorted, the variables of one call that have this declaration's error in common.

    A plain value applies to all the variables, but a data sheet's source may apply to only some.
    """
    return sorted(
        name
        for name, declarations in by_variable.items()
        if any(other.sheet_position == declaration.sheet_position for other in declarations)
    )


def _with_origin(
    ds: xr.Dataset, declaration: Declaration, shared_by: list[str], call_origin: str
) -> Declaration:
    """Add the attributes by which later calls recognise a declared error as the same error.

    ``shared_by`` names the variables that have the error in common. A named source gets the same
    origin, an identifier, whenever it is declared for these variables at this site. A source
    without a name gets ``call_origin``, which is new for each call.
    """
    named_origin = NAMED + digest(SiteNames.of(ds.attrs).station, declaration.name, shared_by)
    attrs = {**declaration.attrs, ORIGIN: call_origin if declaration.name is None else named_origin}
    if len(shared_by) > 1:
        attrs[SHARED_BY] = "+".join(shared_by)
    return replace(declaration, attrs=attrs)


def _with_correlation(
    ds: xr.Dataset,
    declaration: Declaration,
    operand: Operand,
    shared_by: Sequence[str],
    separate: Sequence[str] | None,
) -> Declaration:
    """Add to a declaration the dimensions along which its errors are independent.

    ``separate`` has the dimensions that the user named, if any, and ``shared_by`` the variables
    that have the error in common. A random error also gets the time step of the data, by which a
    later mean can tell whether the values have been interpolated since.
    """
    if declaration.correlation == "systematic":
        return replace(declaration, separate=separate)

    indexes: list[Any] = [ds.indexes.get(dim) for dim in time_dims(ds, operand.dims)]
    time_indexes = [index for index in indexes if has_dates(index)]
    step = TimeAxis(time_indexes[0]).finest_step() if time_indexes else 0
    if step:
        declaration = replace(declaration, attrs={**declaration.attrs, RANDOM_STEP: step / SECOND})

    # Random errors are independent at every time, so periods such as calibrations do not matter.
    dims = [entry for entry in separate or () if not entry.startswith(PERIODS)]
    if dims or separate == []:  # An empty list asks for independence along time alone.
        return replace(declaration, separate=dims)
    # By default random errors are independent along every dimension that all of `shared_by` have.
    common_dims = [
        str(dim)
        for dim in operand.dims
        if all(dim in ds.variables[name].dims for name in shared_by)
    ]
    if len(common_dims) == len(operand.dims):
        return declaration
    return replace(declaration, separate=common_dims)


def _survives(
    source: str | None, new_names: Sequence[str | None], attrs: Mapping[Any, Any]
) -> bool:
    """Tell whether an earlier source of uncertainty, with these ``attrs``, stays beside new ones.

    ``source`` is that argument of ``set_uncertainty``, and ``new_names`` are the names of the new
    sources. If ``source`` is None, the call declares a data sheet. Then a source stays only if the
    user declared it by value, under a name that is not in ``new_names``. Otherwise all sources
    stay, except those that were declared with the same ``source``.
    """
    name = str(attrs.get(SOURCE_NAME))
    is_from_sheet = SENSOR in attrs
    if source is None:
        return ORIGIN in attrs and not is_from_sheet and name not in new_names
    # A data sheet that was declared with source="probe" has names such as "probe: accuracy".
    is_replaced = name == source or (is_from_sheet and name.startswith(f"{source}: "))
    return not is_replaced
