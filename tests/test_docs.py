"""The examples of the pages, the tutorials and the docstrings run, and give what they promise."""

import doctest
import re
import runpy
from importlib import metadata

import pytest
import torch
from torch.testing import assert_close

import torch_dtvp
from torch_dtvp import io, kernels
from torch_dtvp._cli.main import main

from .helpers import ROOT, colour_photograph, observe, psnr

pytestmark = pytest.mark.usefixtures("in_empty_folder")
LINTER = runpy.run_path(str(ROOT / ".ci" / "check_docstrings.py"))
PUBLIC = {name: value for name, value in LINTER["public"]().items() if not isinstance(value, property)}


def blocks(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)


class Names:
    """What the blocks define, when they are run in order."""

    def __init__(self, *code):
        for block in code:
            exec(block, vars(self))


def test_each_example_of_the_readme_runs_on_its_own():
    layer, file, learning = map(Names, blocks("README.md"))
    assert layer.features.shape == (4, 8, 30, 30) and layer.features.requires_grad
    truth, written = (torch.from_numpy(each.image) for each in (file.picture, io.read("sharp.jpg")))
    assert psnr(written, truth) > psnr(file.shaken, truth) + 3
    assert learning.history.gain > 0 and learning.sharp.shape == (1, 48, 48)


def photographs(names):
    assert io.read("smoother.png").image.shape == names.picture.image.shape
    assert float(names.kernel.sum()) == pytest.approx(1) and len(names.kernel) > 1


def scientific_images(names):
    for restored in (names.from_the_rest, names.from_impulses, names.result.image):
        assert psnr(restored, names.truth) > psnr(names.blurred, names.truth)
    assert psnr((names.from_photons - 50) / 200, names.truth) > psnr(names.counts / 100, names.truth) + 3
    assert names.positive.min() >= 0 and not names.supported[:4].any() and names.supported.any()
    assert (names.low < names.high).all() and names.field.is_complex()


def volumes(names):
    assert names.sharp.shape == names.counts.shape and names.sharp.std() < names.counts.std() / 3
    assert_close(torch.from_numpy(names.da.from_zarr("sharp.zarr").compute()), names.sharp, atol=1, rtol=0)


def layer(names):
    assert all(each.grad.any() for each in (names.cnn[0].weight, names.layer.log_betas, names.frame))
    assert len(names.every_image) == 6 and len(names.deeper.log_betas) == 12
    assert names.again.iterations < names.first.iterations / 5
    assert names.image.shape == names.sharp[0].shape and names.label == 7


def forward_models(names):
    for restored in (names.restored, names.attenuation, names.sharp, names.enlarged):
        assert psnr(restored, names.truth) > 22
    assert psnr(names.density / 6, names.truth) > 20 and psnr(names.activity / 60, names.truth) > 16
    assert names.mri.weights.grad.any() and not names.brains[..., :2, :].any() and names.attenuation.min() >= 0


def own_models(names):
    gains = [
        psnr(each, names.truth) - psnr(names.magnitude, names.truth) for each in (names.with_floor, names.without_floor)
    ]
    assert gains[0] < 3 and gains[1] > 11
    assert psnr(names.cleaned, names.truth) > psnr(names.spoiled, names.truth) + 10
    assert names.robust.noise.log_width.grad != 0 and names.layer.estimator.logits.weight.grad.any()


def fitting(names):
    assert names.history.gain > 0 and psnr(names.sharp, names.unseen) > psnr(names.blurred, names.unseen) + 1


@pytest.mark.parametrize("page", [page.stem for page in sorted(ROOT.glob("docs/*.md")) if blocks(page)])
def test_the_examples_of_a_guide(page):
    shaken = observe(colour_photograph(96), kernels.motion(7, 30), 0.003)
    io.write("shaken.jpg", (255 * shaken).clamp(0, 255).byte())
    globals()[page.replace("-", "_")](Names(*blocks(f"docs/{page}.md")))


PROMISES = {
    "photograph": lambda names: names.gain > 4 and names.blind_gain > 2 and io.read("sharp.png"),
    "network": lambda names: names.after > max(names.before + 0.3, names.deep),
    "mri": lambda names: names.gain > 3 and 0.85 < names.covered < 0.98,
    "stack": lambda names: names.gain > 5 and names.sharp[:, 10, 33].max() < 1000 and not names.sharp[3].any(),
}


@pytest.mark.parametrize("script", sorted(ROOT.glob("docs/tutorials/*.py")), ids=lambda path: path.stem)
def test_a_tutorial_is_what_its_page_shows_and_keeps_its_promise(script, tmp_path, monkeypatch):
    code = script.read_text(encoding="utf-8")
    assert code.split("\n", 1)[1].split() == " ".join(blocks(script.with_suffix(".md"))).split()
    monkeypatch.setenv("MPLBACKEND", "agg")
    assert PROMISES[script.stem](Names(code)) and (tmp_path / f"tutorial-{script.stem}.png").exists()


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_of_a_docstring_runs_alone(name):
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, 0)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert attempted and not failed


def test_the_linter_finds_what_a_docstring_lacks():
    def halve(number: int) -> int:
        """Half of it."""
        if number % 2:
            raise ValueError("it is odd")
        return number // 2

    found = " ".join(LINTER["faults"]("halve", halve))
    assert all(section in found for section in ("Args", "Returns", "Raises", "Example"))


def test_the_release_has_one_name(capsys):
    with pytest.raises(SystemExit):
        main(["--version"])
    assert capsys.readouterr().out.split() == ["dtvp", torch_dtvp.__version__]
    assert metadata.version("torch_dtvp") == torch_dtvp.__version__
    assert f"## To {torch_dtvp.__version__}" in (ROOT / "CHANGELOG.md").read_text(encoding="utf-8")
