"""Every forward model with every option: it takes effect, is warned of, or is refused, as docs/api.md says."""

import re
import warnings

import dask.array as da
import numpy as np
import pytest
import torch
import torch.nn.functional as F

from torch_dtvp import Maps, restore
from torch_dtvp.operators import Blur, Linear, SpaceVaryingBlur

from ..helpers import ROOT, STREAK, colour_photograph, photograph

PICTURE = 0.1 + colour_photograph(24)[:2, :20]
VOLUME = torch.stack([PICTURE.roll(plane, 2) for plane in range(3)], 1)
PSF = STREAK * torch.tensor([0.2, 0.6, 0.2])[:, None, None]
WAVE = torch.polar(torch.ones(20, 24), photograph(20, 24))


def halved(x):
    return F.avg_pool1d(x.flatten(0, -2), 2).unflatten(0, x.shape[:-1])


# The truth, what measures it, and the arguments that say so.
MODELS = {
    "picture": (PICTURE, Blur(STREAK), {"kernel": STREAK}),
    "volume": (VOLUME, Blur(PSF), {"kernel": PSF, "dims": 3}),
    "operator": (PICTURE, halved, {"operator": Linear(halved, PICTURE.shape)}),
    "3-D operator": (VOLUME, halved, {"operator": Linear(halved, VOLUME.shape), "dims": 3}),
    "varying blur": (PICTURE, Blur(STREAK), {"operator": SpaceVaryingBlur(STREAK.expand(1, 2, -1, -1))}),
    "complex": (PICTURE * WAVE, Blur(STREAK), {"kernel": STREAK}),
    "Dask": (PICTURE, Blur(STREAK), {"kernel": STREAK}),
}


def any_maps(x):
    return Maps.from_logits(torch.randn(1, 4 if x.dim() == 3 else 7, *x.shape[1:]))


OPTIONS = {
    '`method="tv"`': lambda x, y: {"method": "tv", "iterations": 2},
    '`method="learned"`': lambda x, y: {"method": "learned", "iterations": None},
    "`maps`": lambda x, y: {"maps": any_maps(x)},
    "`mask`": lambda x, y: {"mask": torch.rand(y.shape[1:]) > 0.2},
    "a map of `sigma`": lambda x, y: {"sigma": 0.01 + 0.05 * torch.rand(y.shape)},
    "`bounds`": lambda x, y: {"bounds": (0, 0.7)},
    "`init`": lambda x, y: {"init": x},
    "`strength`": lambda x, y: {"strength": 3},
    "`mu`": lambda x, y: {"mu": 3000},
    "`tau`": lambda x, y: {"tau": 1.5},
    "`channels`": lambda x, y: {"channels": "joint" if x.dim() == 4 and x.shape == y.shape else "separate"},
    '`boundary="periodic"`': lambda x, y: {"boundary": "periodic"},
    '`noise="poisson"`': lambda x, y: {"noise": "poisson", "gain": 0.001, "sigma": None},
    '`noise="impulse"`': lambda x, y: {"noise": "impulse"},
    "`tile`": lambda x, y: {"tile": 16},
    "`linear_light`": lambda x, y: {"linear_light": True},
    "`progress`": lambda x, y: {"progress": [].append},
}


def documented():
    table = (ROOT / "docs" / "api.md").read_text().partition("## What works with what")[2].partition("\n## ")[0]
    (_, *models), _, *rows = (re.split(r" *\| *", line)[1:-1] for line in table.splitlines() if line.startswith("|"))
    return {(model, name): cell for name, *cells in rows for model, cell in zip(models, cells, strict=True)}


@pytest.mark.parametrize("option", OPTIONS)
@pytest.mark.parametrize("model", MODELS)
def test_each_cell_is_as_documented(model, option, monkeypatch):
    monkeypatch.setattr("torch_dtvp._pipeline.choice.MAX_ITERATIONS", 6)
    truth, measure, arguments = MODELS[model]
    if "periodic" in option and isinstance(measure, Blur) and "kernel" in arguments:
        measure = Blur(measure.kernel, "periodic")
    y = measure(truth[None])[0]
    y = y + 0.02 * torch.randn_like(y)
    options, expected = OPTIONS[option](truth, y), documented()[model, option]

    def run(**more):
        image = da.from_array(y.numpy(), (2, 20, 12)) if model == "Dask" else y
        return np.asarray(restore(image, **{"sigma": 0.02, "iterations": 6} | arguments | more))

    if expected == "no":
        with pytest.raises(ValueError, match=re.search(r"\w+(?=[`=])", option)[0] + r".*: (leave|pass|with)"):
            run(**options)
        return
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        plain, found = run(), run(**options)
    assert expected == ("warns" if any("is ignored" in str(each.message) for each in caught) else "yes")
    assert found.shape == truth.shape and np.abs(found - truth.numpy()).mean() < 0.1
    if option == "`progress`":
        assert options["progress"].__self__[-1:] == ([] if expected == "warns" else [1])
    else:
        assert not np.array_equal(plain, found)
    if option == "`bounds`":
        assert np.abs(found).max() <= np.float32(0.7) < np.abs(plain).max()
