"""The Python examples of each page run, in order; the links lead somewhere."""

import doctest
import re
from importlib import import_module

import deepinv
import pytest
import torch

import torch_dtvp
from torch_dtvp import io, kernels

from .helpers import ROOT, colour_photograph, observe

PAGES = [
    ROOT / "README.md",
    ROOT / "CONTRIBUTING.md",
    ROOT / "experiments" / "README.md",
    *sorted((ROOT / "docs").glob("*.md")),
]
EXAMPLES = {
    str(page.relative_to(ROOT)): re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL) for page in PAGES
}


@pytest.mark.parametrize("page", [name for name, blocks in EXAMPLES.items() if blocks])
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shaken = observe(colour_photograph(96), kernels.motion(7, 30), 0.003)
    io.write("shaken.jpg", (255 * shaken).clamp(0, 255).byte())
    namespace = {}
    for block in EXAMPLES[page]:
        exec(compile(block, page, "exec"), namespace)
    assert len(namespace) > 2


def test_links_lead_somewhere():
    links = [page.parent / link for page in PAGES for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text())]
    assert links and [link for link in links if not link.exists()] == []


MODULES = [
    import_module(f"torch_dtvp.{name}")
    for name in ("deepinv", "io", "kernels", "metrics", "operators", "plot", "transforms")
]
PUBLIC = {name: getattr(module, name) for module in (torch_dtvp, *MODULES) for name in module.__all__}


@pytest.mark.usefixtures("in_empty_folder")
@pytest.mark.parametrize("name", PUBLIC)
def test_every_public_name_has_an_example_that_runs(name):
    names = PUBLIC | {module.__name__.rpartition(".")[2]: module for module in (*MODULES, torch, deepinv)}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert attempted and not failed
