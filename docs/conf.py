"""The site. Its source folder is the root of the clone, so that a link works there as it does in the plain file."""

import re
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert

from torch_dtvp import __version__

project, release, author = "torch_dtvp", __version__, "The torch_dtvp authors"
copyright = author
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["*.md", "docs/**", "experiments/README.md"]
exclude_patterns = [".venv", "build", "results"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
autodoc_default_options = {"members": True, "member-order": "bysource", "exclude-members": "extra_repr"}
autodoc_typehints, autodoc_inherit_docstrings, napoleon_use_ivar = "none", False, True
html_theme, html_title, html_math_renderer = "furo", f"torch_dtvp {__version__}", "mathml"
html_copy_source = smartquotes = False


def add_contents(_: Any, page: str, source: list[str]) -> None:
    """Each row of the README's table of pages becomes a group in the side bar."""
    rows = re.findall(r"^\| (\w[\w ]*) \|(.*)", source[0].partition("## Documentation")[2], re.MULTILINE)
    for caption, links in rows if page == root_doc else ():
        pages = "\n".join(re.findall(r"\]\((.*?)\.(?:md|rst)\)", links))
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n{pages}\n```\n"


def write_formula(writer: Any, node: nodes.Element) -> None:
    """Browsers typeset MathML themselves, so the site needs no script from elsewhere."""
    is_block = isinstance(node, nodes.math_block)
    spaced = node.astext().replace(r"\log", r"\,\log\,")  # the converter leaves no room around it
    formula = convert(spaced, display="block" if is_block else "inline")
    writer.body.append(f'<div style="overflow-x: auto; padding: 0.6em 0">{formula}</div>' if is_block else formula)
    raise nodes.SkipNode


def setup(app: Any) -> None:
    app.connect("source-read", add_contents)
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
