"""Chooses an input among the variables of an annotated Dataset, by their attributes."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property

import xarray as xr

from xneon._errors import InputError
from xneon.catalog._kind import Kind
from xneon.meaning._attributes import (
    EVIDENCE,
    EXACT_NAME,
    Rank,
    hints_of,
    is_result,
    kind_of,
    rank_of,
)
from xneon.units._pint_arrays import units_text


class Search:
    """The variables and coordinates of one annotated Dataset that could serve as an input."""

    def __init__(self, ds: xr.Dataset) -> None:
        self.candidates = {str(n): v for n, v in ds.variables.items() if EVIDENCE in v.attrs}

    @cached_property
    def by_rank(self) -> list[list[str]]:
        """The candidates in groups, those with the strongest evidence first."""
        ranks = {name: rank_of(variable.attrs) for name, variable in self.candidates.items()}
        groups: dict[Rank, list[str]] = defaultdict(list)
        # A dialect speaks of the file, and must not put a raw series before the cleaned one.
        lifted = Rank.GIVEN_DIALECT in ranks.values()
        for name, rank in ranks.items():
            if lifted and rank == Rank.STATED and is_result(self.candidates[name].attrs):
                rank = Rank.GIVEN_DIALECT
            groups[rank].append(name)
        return [groups[rank] for rank in sorted(groups)]

    @cached_property
    def _best_of_kind(self) -> dict[str, list[str]]:
        best: dict[str, list[str]] = {}
        for group in self.by_rank:
            found = defaultdict(list)
            for name in group:
                if kind := kind_of(self.candidates[name].attrs):
                    found[kind.key].append(name)
            best = {**found, **best}
        return best

    def near_misses(self, kind: Kind) -> list[str]:
        """The variables that have a well-known name of this kind, but not its units."""
        return [name for name, v in self.candidates.items() if kind.key in hints_of(v.attrs)]

    def find(self, kind: Kind, argument: str, dims: Iterable[Hashable] = ()) -> str | None:
        """The one variable of this kind, if any. ``dims`` are those of the inputs so far."""
        found = self._best_of_kind.get(kind.key, [])
        return self.choose(found, kind.label, f"{argument}={found[0]!r}" if found else "", dims)

    def choose(
        self,
        found: Sequence[str],
        label: str,
        remedy: str,
        dims: Iterable[Hashable] = (),
    ) -> str | None:
        """The best of several candidates. A tie is an error that lists them."""
        if len(found) < 2:
            return found[0] if found else None
        wanted = set(dims)
        shapes = {name: set(self.candidates[name].dims) for name in found}
        fitting = [name for name in found if shapes[name] <= wanted]
        exact = [name for name in found if EXACT_NAME in self.candidates[name].attrs]
        if len(exact) > 1 or (fitting and not set(exact) & set(fitting)):
            exact = [name for name in exact if name in fitting]
        if len(exact) == 1:
            return exact[0]
        distinct = {frozenset(shapes[name]) for name in fitting}
        widest = [name for name in fitting if not any(shapes[name] < other for other in distinct)]
        if len(widest) == 1:
            return widest[0]
        tied = widest or found
        raise Ambiguous(
            f"Several variables could be the {label}: {', '.join(map(repr, tied))}. "
            f"Choose one, as in {remedy}."
        )

    def missing(self, kind: Kind, argument: str) -> InputError:
        """The error for an input that is not there, which names a near miss."""
        for name in self.near_misses(kind):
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
