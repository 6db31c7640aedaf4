"""`tox -e lowest` runs on exactly the oldest versions that pyproject.toml allows."""

import configparser
import tomllib
from pathlib import Path

from packaging.requirements import Requirement
from packaging.version import Version

ROOT = Path(__file__).parents[1]
NEVER_IMPORTED = {"skhsmm", "mypy", "ruff"}
NOT_FOR_USERS_OR_TESTS = {"docs", "benchmark"}


def versions(requirements, operator):
    return {
        requirement.name: Version(clause.version)
        for requirement in map(Requirement, requirements)
        for clause in requirement.specifier
        if clause.operator == operator and requirement.name not in NEVER_IMPORTED
    }


def test_every_declared_minimum_is_pinned():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
    declared = list(project["project"]["dependencies"])
    for extra, requirements in project["project"]["optional-dependencies"].items():
        declared += [] if extra in NOT_FOR_USERS_OR_TESTS else requirements
    lowest = versions(declared, ">=") | versions(project["build-system"]["requires"], "==")
    assert {Requirement(line).name for line in declared} - NEVER_IMPORTED <= lowest.keys()

    tox = configparser.ConfigParser()
    tox.read(ROOT / "tox.ini", "utf-8")
    assert versions(tox["testenv:lowest"]["deps"].strip().splitlines(), "==") == lowest
