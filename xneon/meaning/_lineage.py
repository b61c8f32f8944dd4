"""What one of xneon's own results is to the variables that it was made from."""

from collections.abc import Container
from dataclasses import dataclass, replace

from xneon.meaning._attributes import Attrs, is_result

# A result's lineage, as the names of the fields that are true, and "from:" a quantity.
LINEAGE = "lineage"
# For the reader: the method of what a mean was taken of, or of a conversion that was screened.
MEAN_OF = "mean_of"
_SWITCHES = ("converted", "supersedes", "mean", "deflection_removed")
_FROM = "from:"


@dataclass(frozen=True)
class Lineage:
    """The facts about a result on which later calls act. A measurement has none.

    Attributes:
        converted: It is computed from other quantities or for another place, so it may be stale.
        supersedes: It is a better version of its first input.
        mean: It is a mean that ``average`` took.
        deflection_removed: It is a plate's flux that needs no correction for deflection.
        converted_from: The quantity that a gas or a humidity was converted from.
    """

    converted: bool = False
    supersedes: bool = False
    mean: bool = False
    deflection_removed: bool = False
    converted_from: str = ""

    @classmethod
    def of(cls, attrs: Attrs) -> "Lineage":
        """Read a variable's lineage from its attributes."""
        if not is_result(attrs):
            return cls()
        if LINEAGE not in attrs:
            return _of_earlier_release(attrs)
        words = str(attrs[LINEAGE]).split()
        sources = [word.removeprefix(_FROM) for word in words if word.startswith(_FROM)]
        switches = {name: name in words for name in _SWITCHES}
        return cls(**switches, converted_from=next(iter(sources), ""))

    def as_text(self) -> str:
        """Return the value of the attribute."""
        words = [name for name in _SWITCHES if getattr(self, name)]
        if self.converted_from:
            words.append(_FROM + self.converted_from)
        return " ".join(words)

    def averaged(self) -> "Lineage":
        """Return the lineage of this variable's mean."""
        return replace(self, supersedes=False, mean=True)

    def screened(self) -> "Lineage":
        """Return the lineage after quality control. A conversion still displaces nothing."""
        return replace(self, supersedes=not self.converted, mean=False)


CONVERTED = Lineage(converted=True)
CLEANED = Lineage(supersedes=True)


def _of_earlier_release(attrs: Attrs) -> Lineage:
    """Read the lineage of a result of 0.1.0 or 0.2.0, which only the wording of its method tells.

    The wordings are those of the stored files, so they must never change.
    """
    is_mean = str(attrs["method"]).startswith("mean over ")
    method = str(attrs.get(MEAN_OF, attrs["method"]))
    if method.startswith("mean over "):
        return Lineage(mean=is_mean)
    is_cleaned = method.startswith(
        (
            "NEON.DOC.000653 B, section 5",
            "NEON.DOC.000814",
            "Zhou et al.",
            "deflection corrected",
            "plausibility tests, despiking",
        )
    )
    return Lineage(
        converted=not is_cleaned,
        supersedes=MEAN_OF not in attrs and (is_cleaned or method.startswith("Ts = T")),
        mean=is_mean,
        deflection_removed="deflection corrected" in method or "in-situ sensitivity" in method,
        converted_from=method.partition("NEON.DOC.000852 B, from ")[2].partition(";")[0],
    )


def source_of(attrs: Attrs, known: Container[str]) -> str:
    """The name of a result's subject, if it is ``known``. A name may have spaces in it."""
    name = str(attrs["inputs"])
    while name and name not in known:
        name = name.rpartition(" ")[0]
    return name
