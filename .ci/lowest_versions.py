"""Print constraints for pip that pin each dependency to the lowest version that is allowed."""

import re
import tomllib
from pathlib import Path

LOWER_BOUND = re.compile(r"(?P<name>[\w.-]+)(\[.*\])?>=(?P<version>[\w.]+)")

project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
requirements = list(project["dependencies"])
for extra in project["optional-dependencies"].values():
    requirements += extra

pins = set()
for requirement in requirements:
    if bound := LOWER_BOUND.match(requirement):
        _, separator, marker = requirement.partition(";")
        pins.add(f"{bound['name']}=={bound['version']}{separator}{marker}")
print("\n".join(sorted(pins)))
