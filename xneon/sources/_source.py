"""Sources of uncertainty: what makes two of them the same, and how they are correlated."""

import hashlib
import json
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

Correlation = Literal["random", "systematic"]
CORRELATIONS: tuple[Correlation, ...] = ("random", "systematic")

# The attribute by which a companion tells its role, whatever its name.
ROLE = "companion"
# The companions that are read. Each is also a suffix, and stands before any that it ends with.
ROLES = (
    "expanded_uncertainty",
    "uncertainty",
    "standard_error",
    "degrees_of_freedom",
    "coverage_factor",
    "count",
    "budget",
    "accuracy",
    "flag",
)
# The roles of which a variable can have several. A component is read as a source. A contribution
# repeats a row of a budget for other tools.
PARTS = COMPONENT, CONTRIBUTION = ("component", "contribution")
# The attribute of an uncertainty that says where it was declared, and how those origins begin that
# are a call's own, and that are the same wherever one name is declared.
ORIGIN = "source_origin"
DECLARED, NAMED = "declared:", "named:"
# How the origins begin of one that was not declared, but found in a file or in memory.
IN_FILE, IN_MEMORY = "file:", "memory:"
# The attribute of an uncertainty that is another variable's source: it holds that identity.
SAME_AS = "source_identity"
# Stands for the time axis in ``Source.separate``, whatever that is called by then.
TIME = "time"
# In ``Source.separate``, it marks a coordinate within each of whose labels errors are shared.
PERIODS = "time/"
# In ``Source.fixed``, it begins a key that is no coordinate, but tells two means apart.
MARK = "/"
# Coordinates that tell where a station is. They belong to an identity, but clutter a label.
_POSITION = ("lat", "lon", "latitude", "longitude", "alt", "altitude", "elevation", "depth")


@dataclass(frozen=True)
class Source:
    """One cause of error.

    ``origin`` tells where the uncertainty was declared. ``fixed`` holds the scalar coordinates,
    and ``dims`` the dimensions that give one more on selection. Errors are independent along the
    dimensions in ``separate`` (time is one for a random source) and shared along all others. An
    ``unlisted`` source is 0 in sound data, and so has no row in a budget.
    """

    origin: str
    name: str
    part: str = ""
    fixed: tuple[tuple[str, str], ...] = ()
    dims: tuple[str, ...] = ()
    correlation: Correlation = "systematic"
    separate: tuple[str, ...] = ()
    unlisted: bool = False

    @property
    def identity(self) -> str:
        fields = [self.origin, self.name, self.part, dict(self.fixed), self.dims]
        return json.dumps(fields, separators=(",", ":"))

    @classmethod
    def from_identity(cls, identity: str, correlation: Correlation, separate: str) -> "Source":
        origin, name, part, fixed, dims = json.loads(identity)
        along = tuple(json.loads(separate))
        return cls(origin, name, part, tuple(fixed.items()), tuple(dims), correlation, along)

    @property
    def ancestor(self) -> str:
        """A short mark, by which a later call can tell that two results may share this source."""
        return digest("memory" if self.in_memory else self.origin, self.name)

    @property
    def periods(self) -> str:
        """The coordinate that labels the periods within which the error is shared, if any."""
        return next((d.removeprefix(PERIODS) for d in self.separate if d.startswith(PERIODS)), "")

    def in_periods(self, coordinate: str) -> "Source":
        """With another such coordinate, or with none."""
        dims = tuple(dim for dim in self.separate if not dim.startswith(PERIODS))
        return replace(self, separate=(*dims, PERIODS + coordinate) if coordinate else dims)

    def branch(self, words: str) -> "Source":
        """Another error of the same cause."""
        return replace(self, part=f"{self.part}, {words}" if self.part else words)

    @property
    def in_memory(self) -> bool:
        return self.origin.startswith(IN_MEMORY)

    @property
    def undeclared(self) -> bool:
        return self.origin.startswith((IN_MEMORY, IN_FILE))

    def label(self, *, full: bool = False) -> str:
        shown = [
            f"{key.removeprefix(MARK)}={value}"
            for key, value in self.fixed
            if full or self._shows(key)
        ]
        label = f"{self.name}[{','.join(shown)}]" if shown else self.name
        return f"{label} ({self.part})" if self.part else label

    def _shows(self, key: str) -> bool:
        """A named source has one label at all sites, so that their budgets can be joined."""
        is_position = key.rpartition("_")[2] in _POSITION
        return not (is_position or key.startswith(MARK) or self.origin.startswith(NAMED))

    def same_as(self, other: "Source") -> bool:
        if (self.origin, self.name, self.part) != (other.origin, other.name, other.part):
            return False
        # A Dataset gives its scalar coordinates to every variable, so an extra one proves nothing.
        mine, theirs = dict(self.fixed), dict(other.fixed)
        return not (
            any(theirs.get(key, value) != value for key, value in mine.items())
            or any(key in (*other.dims, other.periods) for key in mine)
            or any(key in (*self.dims, self.periods) for key in theirs)
        )

    def among(self, sources: Sequence["Source"]) -> int:
        """Its place in a list of distinct sources, which is at the end if it is new."""
        return next((n for n, known in enumerate(sources) if known.same_as(self)), len(sources))

    def may_be(self, other: "Source") -> bool:
        """Whether two sources that are not known to be the same could yet be."""
        if self.origin != other.origin:
            return self.name == other.name and (self.in_memory or other.in_memory)
        # One declaration, under a new name or with a dimension put back.
        theirs = dict(other.fixed)
        apart = any(theirs.get(key, value) != value for key, value in self.fixed)
        related = self.name == other.name or self.origin.startswith((DECLARED, NAMED))
        return related and self.part == other.part and not apart and not self.same_as(other)

    def after_selection(self, scalars: Mapping[str, str], dims: Sequence[Hashable]) -> "Source":
        """This source in data that have since lost some dimensions to ``sel``."""
        chosen = {key: scalars[key] for key in (*self.dims, self.periods) if key in scalars}
        source = self.in_periods("") if self.periods in chosen else self
        return replace(source.at(chosen), dims=tuple(dim for dim in self.dims if dim in dims))

    def at(self, more: Mapping[str, str]) -> "Source":
        return replace(self, fixed=tuple(sorted({**dict(self.fixed), **more}.items())))

    def apart_along(self, dims: Sequence[str]) -> "Source":
        """Another error at each place along some more dimensions."""
        if not dims:
            return self
        joined = (tuple(dict.fromkeys([*held, *dims])) for held in (self.dims, self.separate))
        return replace(self, dims=next(joined), separate=next(joined))


def labels(sources: Sequence[Source]) -> list[str]:
    """Readable labels, no two of them alike."""
    short = Counter(source.label() for source in sources)
    seen = Counter[str]()
    unique = []
    for source in sources:
        label = source.label(full=short[source.label()] > 1)
        seen[label] += 1
        unique.append(label if seen[label] == 1 else f"{label} #{seen[label]}")
    return unique


def digest(*parts: object) -> str:
    """A short name that depends on nothing but its parts."""
    return hashlib.blake2b(repr(parts).encode(), digest_size=8).hexdigest()
