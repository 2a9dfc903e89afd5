"""Imports run downwards only, in the order that CONTRIBUTING.md gives, and no module takes part in a cycle."""

import ast
import graphlib
import re
from importlib.util import resolve_name

from .helpers import ROOT

PATHS = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in (ROOT / "torch_dtvp").rglob("*.py")}
MODULES = {name.removesuffix(".__init__"): path for name, path in PATHS.items()}


def imported_by(module):
    """Wherever the import stands: at the top, in a function, or for the type checker."""
    package = ".".join(MODULES[module].relative_to(ROOT).parent.parts)
    for node in ast.walk(ast.parse(MODULES[module].read_text())):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{base}.{each.name}" if f"{base}.{each.name}" in MODULES else base for each in node.names)


IMPORTS = {module: set(imported_by(module)) for module in MODULES}


def test_no_part_imports_from_one_above_it():
    rows = re.findall(r"^\| (`.*?`) \|", (ROOT / "CONTRIBUTING.md").read_text(), re.MULTILINE)
    order = ["__main__", *(name.strip("/").removesuffix(".py") for row in rows for name in re.findall("`(.*?)`", row))]
    for module in IMPORTS.keys() - {"torch_dtvp"}:
        for target in IMPORTS[module]:
            assert order.index(target.split(".")[1]) >= order.index(module.split(".")[1]), f"{module} imports {target}"


def test_there_is_no_import_cycle():
    assert set(graphlib.TopologicalSorter(IMPORTS).static_order()) == set(MODULES)
