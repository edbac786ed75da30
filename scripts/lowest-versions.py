"""Print pip constraints that pin each dependency to the lower bound in pyproject.toml."""

import re
import sys
import tomllib
from pathlib import Path

PYPROJECT = Path(__file__).parents[1] / "pyproject.toml"


def lowest_versions() -> dict[str, str]:
    """Of all that a user can install: the extra `dev` is not among them."""
    project = tomllib.loads(PYPROJECT.read_text("utf-8"))["project"]
    requirements = list(project["dependencies"])
    for extra, more in project["optional-dependencies"].items():
        if extra != "dev":
            requirements += more
    found = {}
    for requirement in requirements:
        match = re.match(r"([\w-]+)(?:\[.*\])?>=([\d.]+)", requirement)
        if not match:
            sys.exit(f"{requirement} has no lower bound. Write it as NAME>=VERSION.")
        found[match[1]] = match[2]
    return found


if __name__ == "__main__":
    for name, version in lowest_versions().items():
        print(f"{name}=={version}")
