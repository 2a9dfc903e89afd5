"""Imports run downwards only, in the order that CONTRIBUTING.md gives."""

import ast
import re

from .helpers import ROOT

PACKAGE = ROOT / "torch_dtvp"


def test_no_part_imports_from_one_above_it():
    rows = re.findall(r"^\| (`.*?`) \|", (ROOT / "CONTRIBUTING.md").read_text(), re.MULTILINE)
    order = [name.strip("/").removesuffix(".py") for row in rows for name in re.findall("`(.*?)`", row)]
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        for node in () if parts[0].startswith("__") else ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                for target in [node.module.split(".")[0]] if node.module else [alias.name for alias in node.names]:
                    assert order.index(target) >= order.index(parts[0]), f"{path} imports {target}"
