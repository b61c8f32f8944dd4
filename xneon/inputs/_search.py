"""Choose an input among the variables of an annotated Dataset, by its kind and its place.

A Dataset may hold several temperatures: at 2 m, on a model's levels, in an analyser's cell. The
inputs of one call have to describe the same air. So the first half of this module says where a
variable was measured (``PlacedVariable``), and when two places do not go together. The inputs that
a call has so far are its ``Anchors``; the first of them is the call's subject. The second half
(``Search``) picks the candidate that is nearest to the anchors and has the strongest evidence.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from enum import Enum
from functools import cached_property
from typing import NamedTuple

import xarray as xr

from xneon._errors import InputError, warn
from xneon._remedies import attribute, option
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
    first_input_of,
    hints_of,
    is_result,
    kind_of,
    rank_of,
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
from xneon.meaning._descriptions import reason_passed_over
from xneon.meaning._place import positions_differ
from xneon.units._parsing import try_unit
from xneon.units._pint_arrays import plain_variable, units_text


class AirRole(Enum):
    """The property of the air that an input gives. An ``OTHER`` input's place only settles ties."""

    PRESSURE = "pressure"
    TEMPERATURE = "temperature"
    HUMIDITY = "humidity"
    GAS = "gas"
    OTHER = "other"


_ROLES = {
    PRESSURE.key: AirRole.PRESSURE,
    SEA_LEVEL_PRESSURE.key: AirRole.PRESSURE,
    ALTIMETER_SETTING.key: AirRole.PRESSURE,
    TEMPERATURE.key: AirRole.TEMPERATURE,
}
_REDUCED_PRESSURES = (SEA_LEVEL_PRESSURE, ALTIMETER_SETTING)
_HEIGHTS_OF_A_LEVEL = (GEOPOTENTIAL.key, GEOPOTENTIAL_HEIGHT.key)
# A humidity only has a meaning at its own temperature, so the two must come from one spot.
_ONE_PROBE = {AirRole.TEMPERATURE, AirRole.HUMIDITY}
_PLACE_WORDS = {
    SURFACE: "at the surface",
    ALOFT: "aloft",
    SOIL: "in the soil",
    CELL: "in an analyser's cell",
    HUT: "in a hut or an enclosure",
}


class PlacedVariable(NamedTuple):
    """A variable, and where it was measured.

    Attributes
    ----------
    place
        One of ``PLACES``, or empty if that is not known.
    position
        Which of several sensors it is, such as ``"2m"`` or ``"1_2_1"``; or empty.
    levels
        Its dimensions that are the levels of a model or a sounding.
    heights
        Its other vertical dimensions, such as the heights of a tower.
    heights_may_be_levels
        Whether the metadata leave it open that ``heights`` are a model's levels after all.
    """

    name: str
    role: AirRole
    place: str
    position: str
    dims: frozenset[Hashable]
    levels: frozenset[Hashable] = frozenset()
    heights: frozenset[Hashable] = frozenset()
    heights_may_be_levels: bool = False

    @property
    def is_stated(self) -> bool:
        """Whether anything at all is known of where the variable was measured."""
        return bool(self.place or self.position or self.levels or self.heights)

    @property
    def is_aloft(self) -> bool:
        """Whether the variable describes the free atmosphere, and not the air near the ground."""
        return bool(self.levels) or self.place == ALOFT

    @property
    def enclosure(self) -> str:
        """``CELL`` or ``HUT`` for the air in an analyser's cell or a hut; empty for open air."""
        if self.place == CELL:
            return CELL
        # A barometer in a hut reads the pressure outside.
        if self.place == HUT and self.role is not AirRole.PRESSURE:
            return HUT
        return ""

    @property
    def words(self) -> str:
        """The place as messages and ``inspect`` put it, such as "at 2m". Empty if not known."""
        if axes := sorted(map(str, self.levels | self.heights)):
            within = f"{_PLACE_WORDS[self.place]}, " if self.place in (CELL, HUT) else ""
            return f"{within}along {', '.join(axes)}"
        # A position such as "2m" is a height or a depth.
        if self.position.endswith("m") and self.position[0].isdecimal():
            return f"at {self.position}" + (" in the soil" if self.place == SOIL else "")
        phrases = []
        if self.place:
            phrases.append(_PLACE_WORDS[self.place])
        if self.position:
            phrases.append(f"at position {self.position}")
        return ", ".join(phrases)


def placed(name: str, variable: xr.Variable, kind: Kind, levels: Levels) -> PlacedVariable:
    """Work out where a variable was measured, from its attributes and its Dataset's ``levels``."""
    role = _ROLES.get(kind.key, AirRole.OTHER)
    if kind.key in GAS_KINDS:
        role = AirRole.HUMIDITY if kind.of_water else AirRole.GAS
    place = str(variable.attrs.get(PLACE, ""))
    if place not in PLACES:
        place = SURFACE if kind in _REDUCED_PRESSURES else ""
    varies_by_level = role is not AirRole.OTHER or kind.key in _HEIGHTS_OF_A_LEVEL
    # One level has been selected from a model's levels, so a variable that varies by level is
    # aloft.
    if not place and varies_by_level and levels.selected:
        place = ALOFT
    position = str(variable.attrs.get(POSITION, ""))
    dims = frozenset(variable.dims)
    if not levels.axes:
        return PlacedVariable(name, role, place, position, dims)

    axes = {dim: axis for dim, axis in levels.axes.items() if dim in variable.dims}
    model_levels = frozenset(dim for dim, axis in axes.items() if axis is Axis.MODEL)
    return PlacedVariable(
        name,
        role,
        "" if model_levels else place,
        position,
        dims,
        levels=model_levels,
        heights=frozenset(axes) - model_levels,
        heights_may_be_levels=Axis.UNCLEAR in axes.values(),
    )


class PlaceMismatch(NamedTuple):
    """Two inputs that were measured at different places.

    The ``anchor`` is an input that the call has already. Unless ``is_error`` is set, the
    ``candidate`` can be used with it, with a warning.
    """

    anchor: PlacedVariable
    candidate: PlacedVariable
    is_error: bool

    def __str__(self) -> str:
        first, second = self.anchor, self.candidate
        # Begin with the input whose place is known.
        if not first.words:
            first, second = second, first
        return f"{first.name!r} is {first.words}, but {second.name!r} is {second.words or 'not'}"


def _find_mismatch(
    anchors: Iterable[PlacedVariable], candidate: PlacedVariable, *, named: bool = False
) -> PlaceMismatch | None:
    """Compare a candidate's place with the call's inputs so far, the ``anchors``.

    Return the most serious mismatch, or None if the places agree. ``named`` says that the user
    chose the candidate, and that choice is trusted where the metadata say little.
    """
    if candidate.role is AirRole.OTHER:
        return None
    minor_mismatch = None
    air_anchors = [anchor for anchor in anchors if anchor.role is not AirRole.OTHER]
    for index, anchor in enumerate(air_anchors):
        if anchor.role is candidate.role or not (anchor.is_stated or candidate.is_stated):
            continue
        roles = {anchor.role, candidate.role}
        is_first_input = index == 0
        if _on_different_levels(anchor, candidate):
            return PlaceMismatch(anchor, candidate, is_error=True)
        if is_first_input and _in_different_air(anchor, candidate, named=named):
            return PlaceMismatch(anchor, candidate, is_error=True)
        lie_apart = AirRole.PRESSURE not in roles and positions_differ(
            anchor.position, candidate.position
        )
        if lie_apart and roles == _ONE_PROBE:
            # A humidity must be measured at the same spot as its temperature.
            return PlaceMismatch(anchor, candidate, is_error=True)
        if minor_mismatch is None and (lie_apart or _at_different_heights(anchor, candidate)):
            minor_mismatch = PlaceMismatch(anchor, candidate, is_error=False)
    return minor_mismatch


def _on_different_levels(anchor: PlacedVariable, candidate: PlacedVariable) -> bool:
    """Tell whether one of two inputs is aloft or on a model's levels, while the other is not."""
    # Order the two inputs: on a model's levels is higher than merely aloft, which is higher than
    # neither.
    if (bool(anchor.levels), anchor.is_aloft) > (bool(candidate.levels), candidate.is_aloft):
        high, low = anchor, candidate
    else:
        high, low = candidate, anchor
    # A well-mixed gas has no place of its own.
    is_well_mixed = low.role is AirRole.GAS and low.place in ("", ALOFT) and not low.position
    if low.levels or is_well_mixed:
        return False
    return bool(high.levels) or (high.place == ALOFT and low.place == SURFACE)


def _in_different_air(subject: PlacedVariable, candidate: PlacedVariable, *, named: bool) -> bool:
    """Tell whether the soil, a hut or an analyser's cell separates a candidate from the subject.

    The ``subject`` is the call's first input. ``named`` says that the user chose the candidate.
    """
    if subject.place == SOIL and subject.role is AirRole.GAS and candidate.role in _ONE_PROBE:
        # The soil's air has the pressure of the air above, but not its warmth or its humidity.
        return candidate.place != SOIL and (bool(candidate.place) or not named)
    if subject.enclosure == candidate.enclosure:
        return False
    if candidate.enclosure:
        if not named:
            return True
        # The metadata of a closed-path analyser's gas seldom say that it is in the cell, so trust a
        # user who names an enclosed input for it.
        may_be_in_cell = subject.role in (AirRole.GAS, AirRole.HUMIDITY) and not subject.place
        return not may_be_in_cell and candidate.role is not AirRole.GAS
    # Only the subject is enclosed. Mole fractions are the same outside as in a cell, and the
    # pressure is the same outside as in a hut.
    if subject.role is AirRole.PRESSURE:
        return False
    if candidate.role is AirRole.PRESSURE:
        return subject.enclosure == CELL
    return candidate.role is AirRole.TEMPERATURE


def _at_different_heights(anchor: PlacedVariable, candidate: PlacedVariable) -> bool:
    """Tell whether one input is a profile, and the other a single value that cannot serve it."""
    profile, single = (anchor, candidate) if anchor.heights else (candidate, anchor)
    if not profile.heights or single.heights or single.levels:
        return False
    if single.role is AirRole.PRESSURE:
        # One barometer serves a whole tower, but a model's surface pressure does not.
        return profile is anchor and profile.heights_may_be_levels and single.place == SURFACE
    if profile.role is AirRole.PRESSURE or AirRole.TEMPERATURE not in (profile.role, single.role):
        return False
    # A profile of humidity needs a temperature at each height. For any other profile, the single
    # value is a mismatch only if its metadata state a place.
    return profile.role is AirRole.HUMIDITY or bool(single.place or single.position)


class Anchors:
    """The places of a call's inputs so far, beginning with the first input's place.

    Only the first input in each ``AirRole``, such as the first temperature, counts. Later inputs in
    that role are fallbacks or settings.
    """

    def __init__(self) -> None:
        self._places: dict[AirRole, PlacedVariable] = {}
        self._roles_read: set[AirRole] = set()

    def __iter__(self) -> Iterator[PlacedVariable]:
        return iter(self._places.values())

    def expect(self, here: PlacedVariable) -> None:
        """Note the place of an input that will be read later, unless it conflicts with others."""
        if here.role not in self._places and not self._conflict_with(here):
            self._places[here.role] = here

    def add(self, here: PlacedVariable) -> PlaceMismatch | None:
        """Note the place of an input that has been read, or return its conflict with the others.

        The place of a conflicting input is not kept, so it does not steer the search for further
        inputs. A second input in the same role is ignored.
        """
        if here.role in self._roles_read:
            return None
        self._roles_read.add(here.role)
        conflict = self._conflict_with(here)
        if conflict:
            self._places.pop(here.role, None)  # `expect` may have noted a place for this role.
        else:
            self._places[here.role] = here
        return conflict

    def _conflict_with(self, here: PlacedVariable) -> PlaceMismatch | None:
        """Return a mismatch between the anchors and an input the user chose, if it is an error."""
        mismatch = _find_mismatch(self, here, named=True)
        return mismatch if mismatch and mismatch.is_error else None


class Ambiguous(InputError):
    """Two candidates are equally good."""


class Elsewhere(InputError):
    """There are candidates, but none at the place of the other inputs."""


class Search:
    """The search for inputs in one annotated Dataset.

    ``candidates`` are the variables and coordinates that ``annotate`` recognised, by name.
    """

    def __init__(self, ds: xr.Dataset) -> None:
        self._ds = ds
        self.levels = Levels(ds)
        self.candidates = {
            str(name): variable
            for name, variable in ds.variables.items()
            if EVIDENCE in variable.attrs
        }

    def find(
        self,
        kind: Kind,
        argument: str,
        dims: Iterable[Hashable] = (),
        anchors: Sequence[PlacedVariable] = (),
        fits: Callable[[str], bool] | None = None,
        *,
        near_ground: bool = False,
    ) -> str | None:
        """Return the name of the best variable of a kind, or None if there is no candidate.

        It is an error if two candidates are equally good, or if no candidate is at the place of the
        other inputs.

        Parameters
        ----------
        argument
            The keyword by which the user can choose, for messages.
        dims, anchors
            The dimensions and the places of the call's inputs so far.
        fits
            A further test that a candidate's name must pass.
        near_ground
            Whether a variable near the ground is preferred to a variable aloft.
        """
        names = self._names_of_kind.get(kind.key, []) + self._beside_humidity(kind, anchors)
        if fits is not None:
            names = list(filter(fits, names))
        # A raw series has no rank if its cleaned version is there too.
        names = [name for name in names if name in self._ranks]
        if len(names) > 1:
            # Leave out the candidates whose units are known to be wrong, unless all are.
            names = [name for name in names if self._units_fit(name, kind) is not False] or names
        if not names:
            return None
        places = self.nearest(dict.fromkeys(names, kind), anchors, kind.label, argument)
        if near_ground:
            places = prefer(places, lambda candidate: not candidate.is_aloft)

        def remedy(name: str) -> str:
            return option(argument, name)

        measured = [name for name in places if self._ranks[name] < Rank.CONVERTED]
        if self.levels.selected in measured and len(measured) > 1:
            # One candidate is the scalar coordinate of a selected level. All variables share that
            # coordinate, so nothing says whether it or another candidate is meant.
            raise _tie_error(measured, kind.label, remedy)
        best = {name: places[name] for name in self.by_rank(places)[0]}
        return self.choose(best, kind.label, remedy, dims, anchors)

    def _beside_humidity(self, kind: Kind, anchors: Sequence[PlacedVariable]) -> list[str]:
        """List the doubtful candidates of a kind that share the position of the call's humidity.

        The name "T_top" alone does not prove an air temperature, but beside "RH_top" it is taken as
        one.
        """
        positions = {
            anchor.position
            for anchor in anchors
            if anchor.role is AirRole.HUMIDITY and anchor.position
        }
        if not positions:
            return []
        return [
            name
            for name in self.near_misses(kind)
            if self._units_fit(name, kind) and self.placed(name, kind).position in positions
        ]

    def nearest(
        self,
        kinds: Mapping[str, Kind],
        anchors: Sequence[PlacedVariable],
        label: str,
        argument: str,
    ) -> dict[str, PlacedVariable]:
        """Keep the candidates that are nearest to the call's inputs so far, the ``anchors``.

        ``kinds`` has each candidate's kind by its name, and the result has each remaining
        candidate's place. It is an error if no candidate can be used with the anchors. ``label``
        and ``argument`` name the input in that error.
        """
        places = {name: self.placed(name, kind) for name, kind in kinds.items()}
        if all(anchor.role is AirRole.OTHER for anchor in anchors):
            places = _outdoors(places, label, argument)
        if not anchors:
            return places
        mismatches = {name: _find_mismatch(anchors, place) for name, place in places.items()}
        errors = {name: found for name, found in mismatches.items() if found and found.is_error}
        if len(errors) == len(places):
            raise _elsewhere_error(next(iter(errors.values())), label, argument)
        if len(places) == 1:
            return places

        # Narrow down step by step. A preference that no candidate meets is skipped.
        places = {name: place for name, place in places.items() if name not in errors}
        places = prefer(places, lambda candidate: mismatches[candidate.name] is None)
        enclosures = {anchor.enclosure for anchor in anchors if anchor.enclosure} or {""}
        places = prefer(places, lambda candidate: candidate.enclosure in enclosures)
        levels = {dim for anchor in anchors for dim in anchor.levels}
        places = prefer(places, lambda candidate: not levels.isdisjoint(candidate.levels))
        positions = {
            anchor.position
            for anchor in anchors
            if anchor.role is not AirRole.PRESSURE and anchor.position
        }
        places = prefer(places, lambda candidate: candidate.position in positions)
        return _without_surface_values(places, anchors[0])

    def choose(
        self,
        equals: Mapping[str, PlacedVariable],
        label: str,
        remedy: Callable[[str], str],
        dims: Iterable[Hashable] = (),
        anchors: Sequence[PlacedVariable] = (),
    ) -> str:
        """Choose among candidates with equal evidence, and return the name. A tie is an error.

        There is a warning if the chosen candidate is at another place than the ``anchors``, the
        inputs so far. ``remedy`` writes the argument by which the user could choose a name, for
        messages.
        """
        best = equals if len(equals) == 1 else self._break_tie(equals, set(dims), anchors)
        if len(best) > 1:
            raise _tie_error(best, label, remedy)
        (name,) = best
        if mismatch := _find_mismatch(anchors, equals[name]):
            warn(
                f"{mismatch}. It is used as the {label} all the same. To confirm that, or to "
                "choose another, pass " + remedy(name) + "."
            )
        return name

    def _break_tie(
        self,
        equals: Mapping[str, PlacedVariable],
        dims: set[Hashable],
        anchors: Sequence[PlacedVariable],
    ) -> Mapping[str, PlacedVariable]:
        """Narrow equal candidates down by name, dimensions, the producer's choice and place.

        ``dims`` and ``anchors`` are the dimensions and the places of the call's inputs so far.
        Several candidates may be left.
        """
        within_dims = {name: place for name, place in equals.items() if place.dims <= dims}
        # A candidate that is named exactly after its standard name wins. It must add no dimension
        # to the call, unless it is the only such candidate and all the others add one too.
        exactly_named = [name for name in equals if EXACT_NAME in self.candidates[name].attrs]
        if len(exactly_named) > 1 or within_dims:
            exactly_named = [name for name in exactly_named if name in within_dims]
        if len(exactly_named) == 1:
            return {exactly_named[0]: equals[exactly_named[0]]}

        # Of the candidates that add no dimension, drop any whose dimensions are a subset of
        # another's.
        dim_sets = {place.dims for place in within_dims.values()}
        widest = {
            name: place
            for name, place in within_dims.items()
            if not any(place.dims < dim_set for dim_set in dim_sets)
        }
        tied = prefer(
            widest or equals,
            lambda candidate: self.candidates[candidate.name].attrs.get(PREFERRED) == "yes",
        )
        places = {anchor.place for anchor in anchors if anchor.place}
        tied = prefer(tied, lambda candidate: candidate.place in places)
        positions = {anchor.position for anchor in anchors if anchor.position}
        return prefer(tied, lambda candidate: candidate.position in positions)

    def by_rank(self, names: Iterable[str]) -> list[list[str]]:
        """Sort some candidates into groups of equal evidence, with the strongest group first.

        A raw series is left out if its cleaned version is in the Dataset too.
        """
        groups: dict[tuple[Rank, bool], list[str]] = defaultdict(list)
        for name in names:
            if name in self._ranks:
                is_second_choice = self.candidates[name].attrs.get(PREFERRED) == "no"
                groups[self._ranks[name], is_second_choice].append(name)
        return [groups[rank] for rank in sorted(groups)]

    @cached_property
    def _ranks(self) -> dict[str, Rank]:
        """The strength of the evidence for each candidate, by name. The lowest rank is the best.

        A raw series is left out if its cleaned version is in the Dataset too. The cleaned series
        then gets the better of the two ranks.
        """
        ranks = {name: rank_of(variable.attrs) for name, variable in self.candidates.items()}
        has_given_dialect = Rank.GIVEN_DIALECT in ranks.values()
        raw_by_cleaned = {}
        for name, variable in self.candidates.items():
            if not is_result(variable.attrs):
                continue
            lineage = Lineage.of(variable.attrs)
            first_input = first_input_of(variable.attrs, ranks)
            if (
                lineage.supersedes
                and first_input in ranks
                and self._are_same_kind(name, first_input)
            ):
                raw_by_cleaned[name] = first_input
            if lineage.converted or (lineage.mean and first_input not in ("", name)):
                ranks[name] = Rank.CONVERTED
            elif has_given_dialect and ranks[name] == Rank.STATED:
                # The user's dialect (rules for a producer's names) gives the file's raw variables
                # the best rank. Raise xneon's own result to that rank, so that it does not lose to
                # a raw series.
                ranks[name] = Rank.GIVEN_DIALECT
        for cleaned, raw in raw_by_cleaned.items():
            ranks[cleaned] = min(ranks[cleaned], ranks[raw])
        return {name: rank for name, rank in ranks.items() if name not in raw_by_cleaned.values()}

    def _are_same_kind(self, name: str, other: str) -> bool:
        """Tell whether two names are different candidates that hold the same kind of quantity."""
        if name == other:
            return False
        return kind_of(self.candidates[name].attrs) == kind_of(self.candidates[other].attrs)

    @cached_property
    def _names_of_kind(self) -> dict[str, list[str]]:
        """The candidates' names, by the key of their kind."""
        names = defaultdict(list)
        for name, variable in self.candidates.items():
            if kind := kind_of(variable.attrs):
                names[kind.key].append(name)
        return names

    def placed(self, name: str, kind: Kind) -> PlacedVariable:
        """Work out where a variable of the Dataset was measured."""
        return placed(name, self._ds.variables[name], kind, self.levels)

    def near_misses(self, kind: Kind) -> list[str]:
        """List the variables whose name or description suggests a kind, but does not settle it."""
        return [
            name
            for name, variable in self.candidates.items()
            if kind.key in hints_of(variable.attrs)
        ]

    def _units_fit(self, name: str, kind: Kind) -> bool | None:
        """Tell whether a candidate's units suit a kind. None if they are absent or unreadable."""
        unit = try_unit(units_text(self.candidates[name]))
        return None if unit is None else kind.accepts(unit)

    def missing_error(self, kind: Kind, argument: str) -> InputError:
        """Make the error for an input that was not found.

        If a variable nearly qualified, the error says how to use it, or why it was passed over.
        """
        message = f"No {kind.label} was found."
        for name in self.near_misses(kind):
            if advice := self._advice_on_near_miss(name, kind, argument):
                return InputError(f"{message} " + advice)
        for any_name, variable in self._ds.variables.items():
            if why := reason_passed_over(variable.attrs, str(any_name), kind):
                message += f" {any_name!r} is none: " + why + "."
                break
        number = f", or a number in {kind.plain_units}" if kind.plain_units else ""
        message += " Pass " + option(argument) + f" (a variable's name{number})"
        if kind.standard_names:
            message += ", or give a variable the " + attribute("standard_name")
            message += f" {kind.standard_names[0]!r}"
        return InputError(message + ".")

    def _advice_on_near_miss(self, name: str, kind: Kind, argument: str) -> str:
        """Say how a variable that nearly qualified could be made the input.

        Return an empty string if its units or its values show that it is something else.
        """
        variable = plain_variable(self.candidates[name])
        if variable.attrs[EVIDENCE] == BY_PART_OF_NAME and self._units_fit(name, kind):
            remedy = option(argument, name)
            return f"{name!r} may be one: if so, pass " + remedy + ", or else another."
        units = variable.attrs.get("units")
        unit = try_unit(units)
        # Give no advice if the variable has proper units of something else, or if no usual unit
        # fits its values. (`fitting_units` gives None, not [], if it cannot tell.)
        if (unit and unit.text != "1") or fitting_units(kind, variable) == []:
            return ""
        fault = f"is in {units!r}" if units else "has no units"
        return (
            f"{name!r} has a likely name, but {fault}. If it is the {kind.label}, "
            + how_to_set_units(name, variable, kind)
            + ("; or else pass " + option(argument) + ".")
        )


def prefer(
    places: Mapping[str, PlacedVariable], test: Callable[[PlacedVariable], bool]
) -> dict[str, PlacedVariable]:
    """Keep the candidates that pass a test, or all of them if no candidate passes."""
    return {name: place for name, place in places.items() if test(place)} or dict(places)


def _outdoors(
    places: dict[str, PlacedVariable], label: str, argument: str
) -> dict[str, PlacedVariable]:
    """Prefer the candidates in the open air, for a call that has no input about the air yet.

    If only enclosed candidates are left, a pressure or a temperature is refused. A gas is accepted,
    since its mole fraction is the same in an analyser's cell as outside.
    """
    places = prefer(places, lambda candidate: not candidate.enclosure)
    first = next(iter(places.values()))
    if first.enclosure and first.role in (AirRole.PRESSURE, AirRole.TEMPERATURE):
        cause = f"No {label} of the open air was found: {first.name!r} is {first.words}."
        raise Elsewhere(f"{cause} Pass " + option(argument) + ".")
    return places


def _without_surface_values(
    places: dict[str, PlacedVariable], subject: PlacedVariable
) -> dict[str, PlacedVariable]:
    """Drop the candidates at the surface if others share more dimensions with the ``subject``.

    The subject is the call's first input. This serves soundings: their axis may not be marked as
    vertical, but it is an axis that the values at the surface lack.
    """
    if subject.place == SURFACE:
        return places
    shared_dims = [place.dims & subject.dims for place in places.values() if place.place != SURFACE]

    def is_surface_value(candidate: PlacedVariable) -> bool:
        return candidate.place == SURFACE and any(candidate.dims < dims for dims in shared_dims)

    return prefer(places, lambda candidate: not is_surface_value(candidate))


def _tie_error(names: Iterable[str], label: str, remedy: Callable[[str], str]) -> Ambiguous:
    """Make the error for candidates that are equally good."""
    tied = sorted(names)
    cause = f"Several variables could be the {label}: {', '.join(map(repr, tied))}."
    return Ambiguous(f"{cause} Choose one, as in " + remedy(tied[0]) + ".")


def _elsewhere_error(mismatch: PlaceMismatch, label: str, argument: str) -> Elsewhere:
    """Make the error for a search whose candidates are all at another place."""
    cause = f"No {label} was found at the place of {mismatch.anchor.name!r}: {mismatch}."
    return Elsewhere(f"{cause} Pass " + option(argument) + " one that is measured there.")
