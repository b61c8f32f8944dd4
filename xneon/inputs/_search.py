"""Choose an input among the variables of an annotated Dataset, by its kind and its place."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from enum import Enum
from functools import cached_property
from typing import NamedTuple

import xarray as xr

from xneon._errors import InputError, warn
from xneon.catalog._attributes import (
    ALOFT,
    BY_PART_OF_NAME,
    CELL,
    EVIDENCE,
    EXACT_NAME,
    HUT,
    PLACE,
    PLACES,
    POSITION,
    PREFERRED,
    SOIL,
    SURFACE,
    Lineage,
    Rank,
    hints_of,
    is_result,
    kind_of,
    rank_of,
    source_of,
)
from xneon.catalog._quantities import (
    ALTIMETER_SETTING,
    GAS_KINDS,
    GEOPOTENTIAL,
    GEOPOTENTIAL_HEIGHT,
    PRESSURE,
    SEA_LEVEL_PRESSURE,
    TEMPERATURE,
    Kind,
)
from xneon.inputs._value_checks import fitting_units, how_to_set_units
from xneon.meaning._axes import Axis, Levels
from xneon.meaning._descriptions import passed_over
from xneon.meaning._place import apart
from xneon.units._parsing import try_unit
from xneon.units._pint_arrays import plain, units_text


class AirRole(Enum):
    """What an input is to the state of the air. The place of any other only settles ties."""

    PRESSURE = "pressure"
    TEMPERATURE = "temperature"
    HUMIDITY = "humidity"
    GAS = "gas"
    OTHER = "other"


_PARTS = {
    PRESSURE.key: AirRole.PRESSURE,
    SEA_LEVEL_PRESSURE.key: AirRole.PRESSURE,
    ALTIMETER_SETTING.key: AirRole.PRESSURE,
    TEMPERATURE.key: AirRole.TEMPERATURE,
}
_REDUCED = (SEA_LEVEL_PRESSURE, ALTIMETER_SETTING)
_OF_A_LEVEL = (GEOPOTENTIAL.key, GEOPOTENTIAL_HEIGHT.key)
_ONE_PROBE = {AirRole.TEMPERATURE, AirRole.HUMIDITY}
_WHERE = {
    SURFACE: "at the surface",
    ALOFT: "aloft",
    SOIL: "in the soil",
    CELL: "in an analyser's cell",
    HUT: "in a hut or an enclosure",
}


class Placed(NamedTuple):
    """A variable with its place: one of ``PLACES`` or none, a position, and its vertical axes."""

    name: str
    part: AirRole
    place: str
    position: str
    dims: frozenset[Hashable]
    levels: frozenset[Hashable] = frozenset()
    heights: frozenset[Hashable] = frozenset()
    # Its heights may be a model's levels.
    unclear: bool = False

    @property
    def is_stated(self) -> bool:
        return bool(self.place or self.position or self.levels or self.heights)

    @property
    def is_aloft(self) -> bool:
        return bool(self.levels) or self.place == ALOFT

    @property
    def enclosure(self) -> str:
        # A barometer in a hut reads the pressure outside.
        indoors = self.place == HUT and self.part is not AirRole.PRESSURE
        return self.place if indoors or self.place == CELL else ""

    @property
    def words(self) -> str:
        """As messages and ``inspect`` put it; nothing if it is not known."""
        if axes := sorted(map(str, self.levels | self.heights)):
            within = f"{_WHERE[self.place]}, " if self.place in (CELL, HUT) else ""
            return f"{within}along {', '.join(axes)}"
        position = f"at position {self.position}" if self.position else ""
        if self.position[-1:] == "m" and self.position[:1].isdecimal():
            return f"at {self.position}" + (" in the soil" if self.place == SOIL else "")
        return ", ".join(filter(None, (_WHERE.get(self.place), position)))


def placed(name: str, variable: xr.Variable, kind: Kind, levels: Levels) -> Placed:
    part = _PARTS.get(kind.key, AirRole.OTHER)
    if kind.key in GAS_KINDS:
        part = AirRole.HUMIDITY if kind.of_water else AirRole.GAS
    place = str(variable.attrs.get(PLACE, ""))
    place = place if place in PLACES else SURFACE if kind in _REDUCED else ""
    if not place and (part is not AirRole.OTHER or kind.key in _OF_A_LEVEL) and levels.selected:
        place = ALOFT
    position, dims = str(variable.attrs.get(POSITION, "")), frozenset(variable.dims)
    if not levels.axes:
        return Placed(name, part, place, position, dims)
    axes = {dim: axis for dim, axis in levels.axes.items() if dim in variable.dims}
    model = frozenset(dim for dim, axis in axes.items() if axis is Axis.MODEL)
    return Placed(
        name,
        part,
        "" if model else place,
        position,
        dims,
        model,
        frozenset(axes) - model,
        Axis.UNCLEAR in axes.values(),
    )


class PlaceMismatch(NamedTuple):
    """Two inputs at different places. Unless it is ``is_error``, one can serve for the other."""

    one: Placed
    other: Placed
    is_error: bool

    def __str__(self) -> str:
        one, other = self.one, self.other
        if not one.words:
            one, other = other, one
        return f"{one.name!r} is {one.words}, but {other.name!r} is {other.words or 'not'}"


def find_mismatch(
    anchors: Iterable[Placed], other: Placed, *, named: bool = False
) -> PlaceMismatch | None:
    """The gravest crossing between an input and the earlier ones, whose first is the subject."""
    found = None
    for number, one in enumerate(one for one in anchors if one.part is not AirRole.OTHER):
        if other.part in (AirRole.OTHER, one.part) or not (one.is_stated or other.is_stated):
            continue
        if _at_other_levels(one, other) or _in_other_air(one, other, number == 0, named):
            return PlaceMismatch(one, other, True)
        if AirRole.PRESSURE not in (one.part, other.part) and apart(one.position, other.position):
            if {one.part, other.part} == _ONE_PROBE:
                return PlaceMismatch(one, other, True)
            found = found or PlaceMismatch(one, other, False)
        if _at_other_heights(one, other):
            found = found or PlaceMismatch(one, other, False)
    return found


def _at_other_levels(one: Placed, other: Placed) -> bool:
    high, low = (
        (one, other)
        if (bool(one.levels), one.is_aloft) > (bool(other.levels), other.is_aloft)
        else (other, one)
    )
    # A well-mixed gas has no place of its own.
    if low.levels or (low.part is AirRole.GAS and low.place in ("", ALOFT) and not low.position):
        return False
    return bool(high.levels) or (high.place == ALOFT and low.place == SURFACE)


def _in_other_air(one: Placed, other: Placed, is_subject: bool, named: bool) -> bool:
    if is_subject and (one.place, one.part) == (SOIL, AirRole.GAS) and other.part in _ONE_PROBE:
        # The soil's air has the pressure of the air above, but not its warmth or its humidity.
        return other.place != SOIL and (bool(other.place) or not named)
    if one.enclosure == other.enclosure:
        return False
    if other.enclosure:
        # A closed-path analyser's gas seldom says that it is in the cell. The caller knows.
        vouched = named and one.part in (AirRole.GAS, AirRole.HUMIDITY) and not one.place
        return is_subject and not vouched and (not named or other.part is not AirRole.GAS)
    # Outside air has the cell's mole fractions, and a hut's pressure.
    state = (AirRole.TEMPERATURE, *([AirRole.PRESSURE] if one.enclosure == CELL else []))
    return is_subject and other.part in state and one.part is not AirRole.PRESSURE


def _at_other_heights(one: Placed, other: Placed) -> bool:
    """One barometer serves a whole tower, but a model's surface pressure does not."""
    profile, single = (one, other) if one.heights else (other, one)
    if not profile.heights or single.heights or single.levels:
        return False
    if single.part is AirRole.PRESSURE:
        return profile is one and profile.unclear and single.place == SURFACE
    if profile.part is AirRole.PRESSURE or AirRole.TEMPERATURE not in (one.part, other.part):
        return False
    # A humidity needs its own temperature. For a gas, one is doubted only if it says where it is.
    return profile.part is AirRole.HUMIDITY or bool(single.place or single.position)


class Anchors:
    """Where the inputs of a call are so far, the subject first.

    Only the first input of each part counts: later ones are fallbacks or settings.
    """

    def __init__(self) -> None:
        self._places: dict[AirRole, Placed] = {}
        self._read: set[AirRole] = set()

    def __iter__(self) -> Iterator[Placed]:
        return iter(self._places.values())

    def expect(self, here: Placed) -> None:
        if here.part not in self._places and not self._crossed_by(here):
            self._places[here.part] = here

    def add(self, here: Placed) -> PlaceMismatch | None:
        """One that crosses the others does not count: the rest are still sought beside those."""
        if here.part in self._read:
            return None
        self._read.add(here.part)
        if crossed := self._crossed_by(here):
            self._places.pop(here.part, None)
        else:
            self._places[here.part] = here
        return crossed

    def _crossed_by(self, here: Placed) -> PlaceMismatch | None:
        found = find_mismatch(self, here, named=True)
        return found if found and found.is_error else None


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
