"""What the names of NEON's files, and of the folders and zips around them, say."""

import re
from dataclasses import dataclass
from pathlib import Path

_FIELDS = {
    "site": r"NEON\.D\d\d\.([A-Z]{4})\.",
    "code": r"\.(DP\d\.\d{5})\.\d{3}|(?:positions|variables|readme)_(\d{5})",
    "position": r"DP\d\.\d{5}\.\d{3}\.(\d{3}\.\d{3})\.\d{3}\.",
    "minutes": r"(?:^|[._])[A-Z][A-Z0-9]*_(\d+)_?min",
    "published": r"(\d{8}T\d{6})Z",
}
_RELEASE = re.compile(r"(?<![A-Z])(?:RELEASE-\d{4}|PROVISIONAL|LATEST)")


@dataclass(frozen=True)
class FileName:
    """The parts of a NEON file name. Each is empty where the name lacks it."""

    site: str
    code: str
    position: str
    minutes: str
    published: str

    @classmethod
    def of(cls, name: str) -> "FileName":
        found = {key: re.search(form, name, re.IGNORECASE) for key, form in _FIELDS.items()}
        parts = {
            key: match[match.lastindex or 0].upper() if match else ""
            for key, match in found.items()
        }
        if parts["code"].isdigit():
            parts["code"] = f"DP1.{parts['code']}"
        return cls(**parts)


def release_of(place: str) -> str:
    """The tag in the name of the nearest folder or zip that has one."""
    return str(["", *_RELEASE.findall(str(Path(place).absolute()))][-1])


def code_of_folder(place: str) -> str:
    """The product that a file's folder is named after, if that is one only."""
    codes = set(re.findall(r"DP1\.\d{5}", Path(place).absolute().parent.name))
    return codes.pop() if len(codes) == 1 else ""
