"""The package's floors: each imports only those below it, and the lower ones know nothing of ODL."""

import ast

import pytest
from helpers import ROOT

PACKAGE = ROOT / "odl_spectral"

#: From the top down. Those on one floor do not import each other.
FLOORS = [
    ["__main__"],
    ["_cli"],
    ["__init__"],
    ["_public"],
    ["_pipeline"],
    ["_io"],
    ["_results", "_simulation"],
    ["_torch"],
    ["_odl"],
    ["_calibration", "_diagnostics"],
    ["_solvers"],
    ["_preprocess"],
    ["_statistics"],
    ["_scan"],
    ["_model"],
    ["_physics", "_tomo"],
    ["_compute"],
    ["_findings"],
    ["_choices", "_errors", "_help", "_types", "_version"],
]
LEVEL = {name: level for level, names in enumerate(FLOORS) for name in names}

#: Below the doors, only what is handed a user's functional, operator or element may use ODL.
HANDED_ODL_OBJECTS = ("_solvers/elements.py", "_solvers/history.py", "_solvers/ncpd/", "_solvers/pdhg/priors/")


def modules_of(name):
    return sorted((PACKAGE / name).rglob("*.py")) or [PACKAGE / f"{name}.py"]


def imported_by(path):
    """Yield each imported module as the parts of its full name."""
    package = path.relative_to(ROOT).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (tuple(alias.name.split(".")) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            start = package[: len(package) - node.level + 1] if node.level else ()
            module = tuple(node.module.split(".")) if node.module else ()
            yield from ((*start, *module, alias.name) for alias in node.names)


def test_every_folder_and_module_has_a_floor():
    names = {path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in PACKAGE.rglob("*.py")}
    assert names == set(LEVEL)


@pytest.mark.parametrize("name", LEVEL)
def test_a_floor_imports_only_those_below_it(name):
    upwards = []
    for path in modules_of(name):
        for parts in imported_by(path):
            if parts[0] == "odl_spectral":
                other = parts[1] if parts[1:] and parts[1] in LEVEL else "__init__"
                if other != name and LEVEL[other] <= LEVEL[name]:
                    upwards.append((path.name, other))
    assert upwards == []


@pytest.mark.parametrize("name", [name for name in LEVEL if LEVEL[name] > LEVEL["_odl"] and name != "_types"])
def test_below_the_doors_nothing_imports_odl(name):
    users = []
    for path in modules_of(name):
        uses_odl = any(parts[0] == "odl" or parts[1:3] == ("_solvers", "elements") for parts in imported_by(path))
        if uses_odl and not path.relative_to(PACKAGE).as_posix().startswith(HANDED_ODL_OBJECTS):
            users.append(path.name)
    assert users == []


@pytest.mark.parametrize("name", LEVEL)
def test_every_module_class_and_function_has_a_docstring(name):
    lacking = []
    for path in modules_of(name):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            label = getattr(node, "name", "")
            needs_one = isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef) and not label.startswith("__")
            if needs_one and not ast.get_docstring(node):
                lacking.append(f"{path.name} {label}")
    assert lacking == []
