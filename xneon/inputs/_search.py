"""Chooses an input among the variables of an annotated Dataset, by their attributes."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import cached_property

import xarray as xr

from xneon._errors import InputError
from xneon._warn import warn
from xneon.catalog._kind import Kind
from xneon.inputs._likely_units import fitting_units, how_to_set_units
from xneon.inputs._places import AirRole, Placed, PlaceMismatch, find_mismatch, placed
from xneon.meaning._attributes import (
    BY_PART_OF_NAME,
    EVIDENCE,
    EXACT_NAME,
    PREFERRED,
    SURFACE,
    Rank,
    hints_of,
    is_result,
    kind_of,
    rank_of,
)
from xneon.meaning._levels import Levels
from xneon.meaning._lineage import Lineage, source_of
from xneon.meaning._mistaken import passed_over
from xneon.units._parsing import try_unit
from xneon.units._pint_arrays import plain, units_text


class Ambiguous(InputError):
    """Two candidates are equally good."""


class Elsewhere(InputError):
    """There are candidates, but none at the place of the other inputs."""


class Search:
    """The variables and coordinates of one annotated Dataset that could serve as an input.

    ``anchors`` are the inputs so far, the subject first. Others are sought at their place.
    """

    def __init__(self, ds: xr.Dataset) -> None:
        self._ds, self.levels = ds, Levels(ds)
        self.candidates = {str(n): v for n, v in ds.variables.items() if EVIDENCE in v.attrs}

    @cached_property
    def _ranks(self) -> dict[str, Rank]:
        """A series that has been cleaned has none: the result takes its place."""
        ranks = {name: rank_of(variable.attrs) for name, variable in self.candidates.items()}
        results = {n: v.attrs for n, v in self.candidates.items() if is_result(v.attrs)}
        # A dialect speaks of the file, and must not put a raw series before the cleaned one.
        lifted = Rank.GIVEN_DIALECT in ranks.values()
        sources = {}
        for name, attrs in results.items():
            lineage, source = Lineage.of(attrs), source_of(attrs, ranks)
            if lineage.supersedes:
                sources[name] = source
            if lineage.converted or (lineage.mean and source not in ("", name)):
                ranks[name] = Rank.CONVERTED
            elif lifted and ranks[name] == Rank.STATED:
                ranks[name] = Rank.GIVEN_DIALECT
        replaced = {n: s for n, s in sources.items() if s in ranks and self._same_kind(n, s)}
        for name, source in replaced.items():
            ranks[name] = min(ranks[name], ranks[source])
        return {name: rank for name, rank in ranks.items() if name not in replaced.values()}

    def _same_kind(self, result: str, source: str) -> bool:
        mine, theirs = (kind_of(self.candidates[name].attrs) for name in (result, source))
        return result != source and mine == theirs

    def by_rank(self, names: Iterable[str]) -> list[list[str]]:
        """Some candidates in groups, those with the strongest evidence first."""
        groups: dict[tuple[Rank, bool], list[str]] = defaultdict(list)
        for name in names:
            if name in self._ranks:
                second_choice = self.candidates[name].attrs.get(PREFERRED) == "no"
                groups[self._ranks[name], second_choice].append(name)
        return [groups[rank] for rank in sorted(groups)]

    @cached_property
    def _of_kind(self) -> dict[str, list[str]]:
        found = defaultdict(list)
        for name, variable in self.candidates.items():
            if kind := kind_of(variable.attrs):
                found[kind.key].append(name)
        return found

    def placed(self, name: str, kind: Kind) -> Placed:
        return placed(name, self._ds.variables[name], kind, self.levels)

    def near_misses(self, kind: Kind) -> list[str]:
        """The variables that have a well-known name of this kind, but not its units or place."""
        return [name for name, v in self.candidates.items() if kind.key in hints_of(v.attrs)]

    def _units_fit(self, name: str, kind: Kind) -> bool | None:
        unit = try_unit(units_text(self.candidates[name]))
        return None if unit is None else kind.accepts(unit)

    def find(
        self,
        kind: Kind,
        argument: str,
        dims: Iterable[Hashable] = (),
        anchors: Sequence[Placed] = (),
        fits: Callable[[str], bool] | None = None,
        *,
        low: bool = False,
    ) -> str | None:
        """The one variable of this kind that ``fits``, if any. ``dims`` are the inputs' so far.

        With ``low``, one near the ground is preferred.
        """
        names = self._of_kind.get(kind.key, [])
        if positions := {one.position for one in anchors if one.part is AirRole.HUMIDITY} - {""}:
            # T_top is the air's if there is an RH_top.
            names = names + [
                name
                for name in self.near_misses(kind)
                if self._units_fit(name, kind) and self.placed(name, kind).position in positions
            ]
        if fits is not None:
            names = list(filter(fits, names))
        names = [name for name in names if name in self._ranks]
        if len(names) > 1:
            names = [name for name in names if self._units_fit(name, kind) is not False] or names
        if not names:
            return None
        places = self.at_one_place(dict.fromkeys(names, kind), anchors, kind.label, argument)
        if low:
            places = prefer(places, lambda each: not each.is_aloft)
        best = {name: places[name] for name in self.by_rank(places)[0]}
        measured = [name for name in places if self._ranks[name] < Rank.CONVERTED]
        if self.levels.selected in measured and len(measured) > 1:
            # A scalar level is shared by all variables, whichever of them it came with.
            raise _tie(measured, kind.label, f"{argument}={{!r}}")
        return self.choose(best, kind.label, f"{argument}={{!r}}", dims, anchors)

    def at_one_place(
        self, kinds: Mapping[str, Kind], anchors: Sequence[Placed], label: str, argument: str
    ) -> dict[str, Placed]:
        """Those of some candidates that are nearest to the anchors. It is an error if none is."""
        places = {name: self.placed(name, kind) for name, kind in kinds.items()}
        if all(one.part is AirRole.OTHER for one in anchors):
            places = _outdoors(places, label, argument)
        if not anchors:
            return places
        crossings = {name: find_mismatch(anchors, each) for name, each in places.items()}
        grave = {name: found for name, found in crossings.items() if found and found.is_error}
        if len(grave) == len(places):
            raise _elsewhere(next(iter(grave.values())), label, argument)
        if len(places) == 1:
            return places
        places = {name: each for name, each in places.items() if name not in grave}
        places = prefer(places, lambda each: crossings[each.name] is None)
        enclosures = {one.enclosure for one in anchors} - {""} or {""}
        places = prefer(places, lambda each: each.enclosure in enclosures)
        places = prefer(places, lambda each: any(each.levels & one.levels for one in anchors))
        if positions := {one.position for one in anchors if one.part is not AirRole.PRESSURE} - {
            ""
        }:
            places = prefer(places, lambda each: each.position in positions)
        return _without_surface_values(places, anchors[0])

    def choose(
        self,
        found: Mapping[str, Placed],
        label: str,
        remedy: str,
        dims: Iterable[Hashable] = (),
        anchors: Sequence[Placed] = (),
    ) -> str:
        """The best of equal candidates. A tie is an error, with ``remedy`` filled with a name."""
        best = found if len(found) == 1 else self._best(found, set(dims), anchors)
        if len(best) > 1:
            raise _tie(best, label, remedy)
        (name,) = best
        if anchors and (slight := find_mismatch(anchors, found[name])):
            warn(
                f"{slight}. It is used as the {label} all the same. To confirm that, or to choose "
                f"another, pass {remedy.format(name)}."
            )
        return name

    def _best(
        self, found: Mapping[str, Placed], dims: set[Hashable], anchors: Sequence[Placed]
    ) -> Mapping[str, Placed]:
        fitting = {name: each for name, each in found.items() if each.dims <= dims}
        exact = [name for name in found if EXACT_NAME in self.candidates[name].attrs]
        if len(exact) > 1 or (fitting and not set(exact) & set(fitting)):
            exact = [name for name in exact if name in fitting]
        if len(exact) == 1:
            return {exact[0]: found[exact[0]]}
        shapes = {each.dims for each in fitting.values()}
        widest = {n: e for n, e in fitting.items() if not any(e.dims < other for other in shapes)}
        tied = prefer(
            widest or found, lambda each: self.candidates[each.name].attrs.get(PREFERRED) == "yes"
        )
        places, positions = (
            {getattr(one, key) for one in anchors} - {""} for key in ("place", "position")
        )
        tied = prefer(tied, lambda each: each.place in places)
        return prefer(tied, lambda each: each.position in positions)

    def missing(self, kind: Kind, argument: str) -> InputError:
        """The error for an input that is not there, which names a near miss."""
        start = f"No {kind.label} was found."
        for name in self.near_misses(kind):
            variable = plain(self.candidates[name])
            units = variable.attrs.get("units")
            if variable.attrs[EVIDENCE] == BY_PART_OF_NAME and self._units_fit(name, kind):
                return InputError(
                    f"{start} {name!r} may be one: if so, pass {argument}={name!r}, or else "
                    "another."
                )
            # Units that are readable and of something else are not put in doubt.
            unit = try_unit(units)
            if not (unit and unit.text != "1") and fitting_units(kind, variable) != []:
                has = f"is in {units!r}" if units else "has no units"
                return InputError(
                    f"{start} {name!r} has a likely name, but {has}. If it is the {kind.label}, "
                    f"{how_to_set_units(name, variable, kind)}; or else pass {argument}=."
                )
        number = f", or a number in {kind.plain_units}" if kind.plain_units else ""
        label = (
            f", or give a variable the standard_name {kind.standard_names[0]!r}"
            if kind.standard_names
            else ""
        )
        denied = (
            f" {name!r} is none: {why}."
            for name, variable in self._ds.variables.items()
            if (why := passed_over(variable.attrs, str(name), kind))
        )
        return InputError(
            f"{start}{next(denied, '')} Pass {argument}= (a variable's name{number}){label}."
        )


def prefer(places: Mapping[str, Placed], test: Callable[[Placed], bool]) -> dict[str, Placed]:
    """Those that pass a test, or all if none does."""
    return {name: each for name, each in places.items() if test(each)} or dict(places)


def _outdoors(places: dict[str, Placed], label: str, argument: str) -> dict[str, Placed]:
    """With no subject, a call is about the open air. A mole fraction is the same in a cell."""
    places = prefer(places, lambda each: not each.enclosure)
    first = next(iter(places.values()))
    if first.enclosure and first.part in (AirRole.PRESSURE, AirRole.TEMPERATURE):
        raise Elsewhere(
            f"No {label} of the open air was found: {first.name!r} is {first.words}. Pass "
            f"{argument}=."
        )
    return places


def _without_surface_values(places: dict[str, Placed], subject: Placed) -> dict[str, Placed]:
    """A sounding need not have a vertical axis, but has one that the surface's values lack."""
    if subject.place == SURFACE:
        return places
    others = [each.dims & subject.dims for each in places.values() if each.place != SURFACE]
    return prefer(
        places,
        lambda each: each.place != SURFACE or not any(each.dims < dims for dims in others),
    )


def _tie(names: Iterable[str], label: str, remedy: str) -> Ambiguous:
    tied = sorted(names)
    return Ambiguous(
        f"Several variables could be the {label}: {', '.join(map(repr, tied))}. "
        f"Choose one, as in {remedy.format(tied[0])}."
    )


def _elsewhere(found: PlaceMismatch, label: str, argument: str) -> Elsewhere:
    return Elsewhere(
        f"No {label} was found at the place of {found.one.name!r}: {found}. Pass {argument}= one "
        "that is measured there."
    )
