"""What a traced function cannot do, and what to write instead."""

from xneon._errors import InputError

_ROUNDING = ("floor", "ceil", "rint", "round", "around", "trunc", "fix", "floor_divide")
_OF_WHOLE_ARRAYS = (
    *("mean", "average", "sum", "prod", "median", "std", "var", "min", "max", "amin", "amax"),
    *("percentile", "quantile", "cumsum", "diff", "gradient", "any", "all"),
    *("resample", "rolling", "shift", "sel", "isel", "shape", "size"),
)
_CONVERSIONS = ("values", "data", "magnitude", "m", "to", "units", "astype")


def branch_error() -> InputError:
    return InputError(
        "An equation gets all values at once, so it cannot use if, while, and, or, not, min() or "
        "max() on an input. Write np.where(test, a, b), join tests with & and |, and use "
        "np.minimum, np.maximum or np.clip."
    )


def scalar_function_error() -> InputError:
    return InputError(
        "float() and the functions of the module math take one number, not an input. Write "
        "NumPy's instead, as in np.exp(x) for math.exp(x)."
    )


def rounding_error() -> InputError:
    return InputError(
        "Rounding has no derivative, so it would lose the uncertainty. Leave it out of the "
        "equation, and round the result when you show it."
    )


def whole_array_error(
    what: str = "A reduction, an index, a list, np.asarray or xr.where",
) -> InputError:
    return InputError(
        f"{what} cannot be used: an equation works value by value. For a mean use xneon.average, "
        "before or after, and (a + b) / 2 for that of two inputs. Select with inputs=, as in "
        "inputs={'low': ds.t.sel(height=2)}, and choose with np.where."
    )


def as_index_error() -> InputError:
    return InputError(
        "An input cannot be an index or a key, nor be assigned to in part. Choose with "
        "np.where(test, a, b) or np.select."
    )


def caret_error() -> InputError:
    return InputError("^ is no power in Python. Write x**2.")


def keywords_error(name: str) -> InputError:
    return InputError(f"np.{name} takes no keywords in an equation. Choose with np.where.")


def outside_value_error(value: object) -> InputError:
    return InputError(
        f"An equation can hold only plain numbers of its own, not a {type(value).__name__}. Make "
        "that a parameter, and pass it in inputs=."
    )


def no_result_error(value: object) -> InputError:
    return InputError(
        f"The equation returns {type(value).__name__}, not one value that is worked out from its "
        "inputs. Return that. For several results call xneon.derive for each, and pass an array or "
        "a constant with units in inputs=."
    )


def unknown_function_error(name: str) -> InputError:
    """For a function that is not traced, or an array's method or attribute."""
    if name in _ROUNDING:
        return rounding_error()
    if name.removeprefix("nan") in _OF_WHOLE_ARRAYS:
        return whole_array_error(f"{name}()")
    if name in _CONVERSIONS:
        return InputError(f"An equation gets plain numbers in SI units. Leave out .{name}.")
    return InputError(
        f"{name} cannot be used in an equation as it is. Write it with arithmetic, np.where, "
        "np.isnan, np.clip and the other functions that help(xneon.derive) lists. An array from "
        "outside goes into inputs=."
    )


def too_long_error(most: int) -> InputError:
    return InputError(
        f"The function does more than {most:,} operations on each value, which is beyond xneon's "
        "limit. Let its loop take fewer steps, or split it into several calls of derive."
    )
