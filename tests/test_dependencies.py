"""pyproject.toml declares the libraries that the source imports, and no others."""

import ast
import sys
import tomllib
from importlib.metadata import packages_distributions

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tests import ROOT

PYPROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
OURS = PYPROJECT["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
NEEDED = [Requirement(each) for each in PYPROJECT["project"]["dependencies"]]
OPTIONAL = [Requirement(each) for each in PYPROJECT["project"]["optional-dependencies"]["dask"]]
USED_WITHOUT_AN_IMPORT = {"six", "tzdata"}  # by WNTR; as files


def imported_modules():
    for path in (path for package in OURS for path in (ROOT / package).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                yield node.module


def test_every_imported_library_is_declared_and_every_declared_one_is_used():
    tops = {name.partition(".")[0] for name in imported_modules()}
    providers = packages_distributions()
    imported = {
        canonicalize_name(library)
        for top in tops - {*OURS, *sys.stdlib_module_names}
        for library in providers[top]
    }
    declared = {canonicalize_name(each.name) for each in (*NEEDED, *OPTIONAL)}
    assert imported == declared - USED_WITHOUT_AN_IMPORT


def test_each_declared_library_is_pinned_within_its_bounds():
    lines = (ROOT / "constraints.txt").read_text().split()
    pins = {canonicalize_name(name): pin for name, pin in (line.split("==") for line in lines)}
    for each in (*NEEDED, *OPTIONAL):
        assert pins[canonicalize_name(each.name)] in each.specifier, each
