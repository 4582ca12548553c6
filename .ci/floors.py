"""Print the oldest release that pyproject.toml allows of each dependency, as pip's constraints."""

import re
import tomllib
from pathlib import Path

EXTRAS = ("sbml", "petab", "cluster")
FLOOR = re.compile(r"([\w-]+)(?:\[\w+\])?>=([\w.]+)[^;]*(;.*)?")

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
optional = [each for extra in EXTRAS for each in project["optional-dependencies"][extra]]
for requirement in project["dependencies"] + optional:
    if not requirement.startswith(project["name"]):
        name, floor, marker = FLOOR.fullmatch(requirement).groups("")
        print(f"{name}=={floor}{marker}")
