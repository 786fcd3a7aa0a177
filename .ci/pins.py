"""Prints the dependencies in pyproject.toml, each pinned to the lowest version that it allows."""

import sys
import tomllib
from pathlib import Path

from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
for text in project["dependencies"] + project["optional-dependencies"]["postgres"]:
    requirement = Requirement(text)
    floors = [each.version for each in requirement.specifier if each.operator == ">="]
    if len(floors) != 1:
        sys.exit(f"pyproject.toml: {requirement.name} needs one lowest version, given with >=")
    requirement.specifier = SpecifierSet(f"=={floors[0]}")
    print(requirement)
