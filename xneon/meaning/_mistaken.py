"""Tells when a variable that the caller has named says that it is something else."""

from xneon.catalog._gases import read_standard_name
from xneon.catalog._kind import Kind
from xneon.catalog._quantities import ALTITUDES, GAS_KINDS
from xneon.meaning._attributes import (
    EVIDENCE,
    GUESSES,
    NAME_READ,
    Attrs,
    kind_of,
    standard_name_of,
    stated,
)
from xneon.meaning._descriptions import TELLING_NAME, descriptions_of, read_description
from xneon.meaning._names import read_name

_ALTITUDES = {kind.key for kind in ALTITUDES}


def speaks_against(attrs: Attrs, kind: Kind) -> str:
    """What an annotated variable says against being of a kind; nothing if it may be one."""
    own, guessed = kind_of(attrs), attrs.get(EVIDENCE) in GUESSES
    if not kind.unless or (own and _may_serve(own, kind)):
        return ""
    if (name := standard_name_of(stated(attrs))) and not own:
        is_amount = kind.key in GAS_KINDS and read_standard_name(name) is not None
        return "" if is_amount else f"its standard name is {name!r}"
    if own and not guessed:
        return f"its attributes say that it is the {own.label}"
    if not guessed and "quantity" in stated(attrs):
        return "" if kind.key in GAS_KINDS else f"its quantity is {attrs['quantity']!r}"
    for text in descriptions_of(stated(attrs)):
        description = read_description(text, _units(attrs))
        other = description.reading.kind
        # A vague description has lost to the name, or else it has made the variable's own kind.
        heeded = other and (other is own or not guessed)
        if description.denies(kind) or (other and heeded and not _may_serve(other, kind)):
            return f"it is described as {text!r:.100}"
    if own and not own.vague and len(attrs.get(NAME_READ, "")) >= TELLING_NAME:
        return f"its name is that of the {own.label}"
    if not own and guessed and kind.key not in GAS_KINDS and attrs.get("quantity") in GAS_KINDS:
        return f"its name is that of the {GAS_KINDS[attrs['quantity']].label}"
    return ""


def passed_over(attrs: Attrs, name: str, kind: Kind) -> str:
    """What speaks against a variable that has a well-known name of a kind, if anything does."""
    named = read_name(name, _units(attrs)).kind
    return speaks_against(attrs, kind) if named and named.key == kind.key else ""


def _units(attrs: Attrs) -> str | None:
    return None if (units := attrs.get("units")) is None else str(units)


def _may_serve(own: Kind, wanted: Kind) -> bool:
    return own.key == wanted.key or {own.key, wanted.key} <= _ALTITUDES
