"""pyproject.toml names what the source imports. `scripts/check-lowest` tries the versions."""

import ast
import re
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
REQUIREMENTS = [
    *PROJECT["dependencies"],
    *(each for extra in PROJECT["optional-dependencies"].values() for each in extra),
]


def normal(requirement):
    return re.match(r"[\w-]+", requirement)[0].lower().replace("_", "-")


def imported_by(file):
    for node in ast.walk(ast.parse(file.read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module.partition(".")[0]


def test_every_import_is_declared():
    files = [file for folder in ("backends", "framework", "experiments") for file in (ROOT / folder).rglob("*.py")]
    modules = {module for file in files for module in imported_by(file) if not module.startswith("kalmanac")}
    providers, declared = packages_distributions(), set(map(normal, REQUIREMENTS))
    providers |= dict.fromkeys(("cupy", "cupy_backends"), ("cupy-cuda12x",))  # which only Linux has
    outside = sorted(modules - sys.stdlib_module_names)
    assert "numpy" in outside
    assert [module for module in outside if declared.isdisjoint(map(normal, providers.get(module, [module])))] == []


def test_every_requirement_has_a_lower_bound():
    assert [requirement for requirement in REQUIREMENTS if ">=" not in requirement] == []
