"""Imports run one way, counting those inside functions and those for type checking."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "sysid"
LAYERS = [
    "common",
    "data",
    "reading",
    "qcqp",
    "kernel",
    "posing",
    "relaxation",
    "model",
    "estimate",
    "uncertainty",
    "diagnostics",
    "kinds",
    "select",
    "result",
    "use",
    "fitting",
    "studies",
    "views",
    "cli",
]
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


def imported_by(module):
    found = set()
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in MODULES else node.module for name in names}
    return found & set(MODULES)


IMPORTS = {module: imported_by(module) for module in MODULES if module != "sysid"}


def layer(module):
    """The package's own namespace reaches everything but the commands."""
    return LAYERS.index("views" if module == "sysid" else module.split(".")[1])


def test_each_folder_imports_only_from_those_above_it():
    upward = [(a, b) for a, targets in IMPORTS.items() for b in targets if layer(b) > layer(a)]
    assert not upward


@pytest.mark.parametrize("folders", [False, True], ids=["modules", "folders"])
def test_no_import_runs_in_a_circle(folders):
    """A folder's own files hold both its shared parts and its entry point, so only those of
    sub-folders are grouped."""

    def node(module):
        parts = module.split(".")
        return ".".join(parts[:3]) if folders else module

    graph = {}
    for module, targets in IMPORTS.items():
        graph.setdefault(node(module), set()).update({*map(node, targets)} - {node(module)})
    assert len(list(TopologicalSorter(graph).static_order())) >= len(graph)
