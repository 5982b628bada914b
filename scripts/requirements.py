"""Print what smsurv requires, one requirement per line, with the extras named: ``test,docs``."""

import sys
import tomllib
from pathlib import Path

PYPROJECT = Path(__file__).resolve().parents[1] / "pyproject.toml"
PROJECT = tomllib.loads(PYPROJECT.read_text(encoding="utf-8"))["project"]


def requirements_of(extras: str) -> list[str]:
    """Those of some extras, and of any extras of smsurv that they name in turn."""
    requirements = []
    for extra in filter(None, extras.split(",")):
        for requirement in PROJECT["optional-dependencies"][extra]:
            if requirement.startswith("smsurv["):
                requirements += requirements_of(requirement.removeprefix("smsurv[").rstrip("]"))
            else:
                requirements.append(requirement)
    return requirements


if __name__ == "__main__":
    print(*PROJECT["dependencies"], *requirements_of(",".join(sys.argv[1:])), sep="\n")
