"""Looks for an input among a Dataset's variables: by standard name, then by well-known name."""

import re
from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property, lru_cache

import cf_xarray  # noqa: F401  (registers Dataset.cf)
import xarray as xr

from xneon._errors import InputError
from xneon.catalog._quantities import Kind
from xneon.meaning._companions import ROLES
from xneon.sources._source import ROLE
from xneon.units._parsing import try_unit
from xneon.units._pint_arrays import units_text

_STATISTICS = ("minimum", "maximum", "variance", "min", "max", "std", "stddev", "sd")
_ASIDE = tuple(f"_{suffix}" for suffix in (*ROLES, *_STATISTICS, "accuracy_terms"))
_EXTREME = re.compile(r":\s*(minimum|maximum|variance|standard_deviation|range)")
# What loggers and flux networks append to a name: TA_1_1_1, AirTC_Avg, TA_F.
_QUALIFIERS = re.compile(r"(_(\d+|avg|mean|smp|f|mds))+$")


@lru_cache(maxsize=4096)
def _stems(name: str, units: str | None) -> frozenset[str]:
    """A name in lower case: whole, and without its qualifiers or its own units (BP_kPa_Avg)."""
    whole = re.sub(r"[\s.-]+", "_", name.strip().lower())
    bare = _QUALIFIERS.sub("", whole)
    return frozenset({whole, bare, bare.removesuffix(f"_{units}".lower())})


def stems(name: Hashable, variable: xr.Variable) -> frozenset[str]:
    return _stems(str(name), units_text(variable))


class Search:
    """The variables and coordinates of one Dataset that could serve as an input."""

    def __init__(self, ds: xr.Dataset) -> None:
        self._ds = ds

    @cached_property
    def candidates(self) -> dict[str, xr.Variable]:
        """All but companions and statistics such as minima and maxima."""
        variables = self._ds.variables
        return {
            name: variable
            for name, variable in variables.items()
            if isinstance(name, str)
            and ROLE not in variable.attrs
            and not name.lower().endswith(_ASIDE)
            and not _EXTREME.search(str(variable.attrs.get("cell_methods", "")))
            # X_altitude is where X was measured, and says nothing of other variables.
            and not (name.endswith("_altitude") and name.removesuffix("_altitude") in variables)
        }

    @cached_property
    def _by_standard_name(self) -> dict[str, list[str]]:
        found: dict[str, list[str]] = self._ds.cf.standard_names
        return found

    def by_standard_name(self, kind: Kind) -> list[str]:
        return [
            name
            for standard_name in kind.standard_names
            for name in self._by_standard_name.get(standard_name, ())
            if name in self.candidates
        ]

    def by_name(self, kind: Kind, *, any_units: bool = False) -> list[str]:
        """Variables with a well-known name, fitting units, and no standard name that objects."""
        return [
            name
            for name, variable in self.candidates.items()
            if not stems(name, variable).isdisjoint(kind.names)
            and variable.attrs.get("standard_name", "") in ("", "unknown", *kind.standard_names)
            and (any_units or _units_fit(variable, kind))
        ]

    def find(self, kind: Kind, argument: str, dims: Iterable[Hashable] = ()) -> str | None:
        """The one variable of this kind, if any. ``dims`` are those of the inputs so far."""
        found = self.by_standard_name(kind) or self.by_name(kind)
        choice = f"{argument}={found[0]!r}" if found else ""
        return self.choose(found, kind.label, choice, dims, kind.standard_names)

    def choose(
        self,
        found: Sequence[str],
        label: str,
        remedy: str,
        dims: Iterable[Hashable] = (),
        preferred: Sequence[str] = (),
    ) -> str | None:
        """The best of several candidates. A tie is an error that lists them."""
        if len(found) < 2:
            return found[0] if found else None
        wanted = set(dims)
        shapes = {name: set(self.candidates[name].dims) for name in found}
        fitting = [name for name in found if shapes[name] <= wanted]
        exact = [name for name in found if name in preferred]
        if len(exact) > 1 or (fitting and not set(exact) & set(fitting)):
            exact = [name for name in exact if name in fitting]
        if len(exact) == 1:
            return exact[0]
        widest = [n for n in fitting if not any(shapes[n] < shapes[other] for other in fitting)]
        if len(widest) == 1:
            return widest[0]
        tied = widest or found
        raise Ambiguous(
            f"Several variables could be the {label}: {', '.join(map(repr, tied))}. "
            f"Choose one, as in {remedy}."
        )

    def missing(self, kind: Kind, argument: str) -> InputError:
        """The error for an input that is not there, which names a near miss."""
        for name in self.by_name(kind, any_units=True):
            units = units_text(self.candidates[name])
            has = f"is in {units!r}" if units else "has no units"
            return InputError(
                f"No {kind.label} was found. {name!r} has a likely name, but {has}. If it is the "
                f"{kind.label}, set its units, as in ds[{name!r}].attrs['units'] = "
                f"{kind.example_units!r}; or else pass {argument}=."
            )
        number = f", or a number in {kind.plain_units}" if kind.plain_units else ""
        label = (
            f", or give a variable the standard_name {kind.standard_names[0]!r}"
            if kind.standard_names
            else ""
        )
        return InputError(
            f"No {kind.label} was found. Pass {argument}= (a variable's name{number}){label}."
        )


class Ambiguous(InputError):
    """Two candidates are equally good."""


def _units_fit(variable: xr.Variable, kind: Kind) -> bool:
    text = units_text(variable)
    if not text and kind.plain_units == "degrees_north":
        return True
    unit = try_unit(text)
    return unit is not None and kind.accepts(unit)
