"""Fit a layer, save it, and use it everywhere."""

import json

import dask.array as da
import deepinv
import numpy as np
import pytest
import torch
import torch.nn.functional as F
from PIL import Image
from safetensors import safe_open
from safetensors.torch import save_file
from torch import nn
from torch.testing import assert_close

from torch_dtvp import DTVpRestorer, Maps, fit, io, kernels, noise, operators, restore, transforms
from torch_dtvp._cli.main import main
from torch_dtvp.deepinv import DTVpDenoiser, DTVpReconstructor

from ..helpers import ROOT, STREAK, observe, photograph, psnr
from ..scans import BODY, CT, as_batch
from ..stacks import PSF, specimen

pytestmark = pytest.mark.usefixtures("in_empty_folder")
CLEAN = photograph(128).unfold(0, 32, 32).unfold(1, 32, 32).reshape(-1, 1, 32, 32)
UNSEEN = photograph(200)[-64:, -64:]
HALVED = operators.Linear(lambda x: F.avg_pool2d(x, 2), (1, 32, 32))


def too_rough(**options):
    return DTVpRestorer(2, method="tv", strength=0.1, learn_strength=True, **{"sigma": 0.03} | options)


@pytest.fixture(scope="module")
def fitted():
    fit(layer := too_rough(kernel=STREAK), CLEAN, 40)
    return layer


def test_what_is_gained_holds_on_other_pictures(fitted):
    y = observe(UNSEEN, STREAK, 0.03)
    assert psnr(fitted(y), UNSEEN) > psnr(too_rough(kernel=STREAK)(y), UNSEEN) + 1


class Labelled(torch.utils.data.Dataset):
    def __len__(self):
        return 5

    def __getitem__(self, index):
        return Image.fromarray(photograph(20 + 9 * index).numpy()), 7


VOLUME = torch.from_numpy(specimen((8, 48, 16))[0]).float() / 300
CASES = {
    "a Dataset of many sizes": lambda: (too_rough(), Labelled(), {}),
    "pairs": lambda: (too_rough(sigma=None), (observe(CLEAN, None, 0.05), CLEAN), {}),
    "photons": lambda: (too_rough(sigma=None, noise="poisson", gain=0.02), CLEAN, {}),
    "an operator": lambda: (too_rough(operator=HALVED), CLEAN, {}),
    "an operator for each": lambda: (too_rough(), [(HALVED(each[None])[0], each, HALVED) for each in CLEAN], {}),
    "volumes": lambda: (too_rough(dims=3, kernel=PSF[2:7, 2:7, 2:7]), list(VOLUME.split(16, 1)), {}),
    "noisy pictures alone": lambda: (too_rough(), observe(CLEAN, None, 0.03), {"reference": False}),
    "scans alone": lambda: (
        too_rough(operator=CT, sigma=0.3),
        CT(as_batch(BODY)) + 0.3 * torch.randn(3, 1, 64, 48),
        {"reference": False},
    ),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.filterwarnings("ignore:the result misses")
def test_any_kind_of_data_teaches_a_better_strength(name, caplog):
    layer, data, options = CASES[name]()
    history = fit(layer, data, 8, **options)
    assert history.gain > 0 and layer.strength > 0.1 and f"gained {history.gain:.2f} dB" in caplog.text


def test_a_kernel_is_learned_from_pairs():
    layer, true = DTVpRestorer(2, kernel=torch.ones(3, 5), learn_kernel="non-negative", sigma=0.01), STREAK
    first = (layer.kernel - true).norm()
    fit(layer, (observe(CLEAN, true, 0.005), CLEAN), 50)
    assert (layer.kernel - true).norm() < first / 2


def test_with_nothing_to_gain_the_layer_stays_as_it_was(caplog):
    layer = DTVpRestorer(30, rounds=1, sigma=0.05, boundary="periodic").eval()
    before, generator = layer.log_betas.clone(), torch.get_rng_state()
    assert fit(layer, CLEAN[:4, :, :16, :16], 2).best_step == 0 and "gained nothing" in caplog.text
    assert torch.equal(layer.log_betas, before) and torch.equal(generator, torch.get_rng_state())
    assert not layer.training and layer.log_betas.grad is None


def test_a_seed_repeats_and_an_interruption_keeps_the_best():
    def stop(share):
        if share > 0.6:
            raise KeyboardInterrupt

    whole, part = fit(too_rough(), CLEAN, 16, seed=3), fit(layer := too_rough(), CLEAN, 16, seed=3, progress=stop)
    assert part.interrupted and part.losses == whole.losses[:10] != fit(too_rough(), CLEAN, 16).losses[:10]
    assert part.best_step == 10 and layer.strength > 0.1


@pytest.mark.parametrize(
    ("layer", "data", "message"),
    [
        (too_rough(), CLEAN[:1], "at least 2"),
        (too_rough(kernel=kernels.gaussian(8)), CLEAN, "too small"),
        (too_rough(sigma=None), CLEAN, "how noisy"),
        (too_rough(), (CLEAN, CLEAN[..., :20]), "of one shape"),
        (too_rough(), CLEAN / 0, "finite"),
        (too_rough().requires_grad_(False), CLEAN, "nothing to learn"),
    ],
)
def test_data_that_cannot_serve_are_refused(layer, data, message):
    with pytest.raises(ValueError, match=message):
        fit(layer, data)


class Weighted(noise.NoiseModel):
    def __init__(self):
        super().__init__()
        self.width = nn.Parameter(torch.ones(()))

    def cost(self, predicted, observed, sigma):
        return (self.width + ((predicted - observed) / sigma) ** 2).sqrt()


class Edges(nn.Conv2d):
    def forward(self, image, sigma):
        return Maps.from_logits(super().forward(image))


def own_objects():
    return {"operator": operators.Blur(nn.Parameter(STREAK.clone())), "noise": Weighted(), "method": Edges(1, 4, 1)}


SAVED = [
    {"method": "learned", "kernel": STREAK, "learn_kernel": "non-negative", "bounds": (0, torch.tensor(0.8))},
    {"iterations": 3, "sigma": 0.02, "learn_sigma": True, "mu": 300.0, "boundary": "periodic", "window": 5},
    {
        "iterations": 2,
        "noise": "poisson",
        "gain": 0.01,
        "offset": 0.01 * torch.rand(32, 32),
        "strength": torch.ones(1) * 2,
    },
    {
        "iterations": 2,
        "noise": "impulse",
        "sigma": nn.Parameter(torch.tensor(0.03)),
        "kernel": STREAK,
        "learn_kernel": True,
    },
]


@pytest.mark.parametrize("options", [*SAVED, own_objects], ids=range(5))
def test_a_saved_layer_comes_back_whole(options):
    objects = options if callable(options) else dict
    layer = DTVpRestorer(2, sigma=0.02, **options()) if callable(options) else DTVpRestorer(**options)
    for each in layer.parameters():
        each.data += 0.003 * torch.rand_like(each)
    layer.save("layer.safetensors")
    loaded, y = DTVpRestorer.load("layer.safetensors", **objects()), observe(CLEAN[:1]).abs() + 0.02
    assert_close(loaded.state_dict(), layer.state_dict(), atol=0, rtol=0)
    assert dict(loaded.named_parameters()).keys() == dict(layer.named_parameters()).keys()
    assert torch.equal(loaded(y), layer(y))


def test_a_missing_object_is_named_and_no_file_is_replaced_unasked():
    (layer := DTVpRestorer(1, operator=HALVED)).save("a.safetensors")
    with pytest.raises(ValueError, match=r"Linear.*operator="):
        DTVpRestorer.load("a.safetensors")
    with pytest.raises(FileExistsError):
        layer.save("a.safetensors")


def test_a_damaged_or_newer_file_is_refused(tmp_path):
    DTVpRestorer(3).save(path := tmp_path / "a.safetensors")
    whole = path.read_bytes()
    for content, message in [
        (whole[:-5], "damaged"),
        (whole[:-1] + b"\x01", "checksum"),
        (whole.replace(b'"version":"1"', b'"version":"2"'), "version 2: upgrade"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            DTVpRestorer.load(path)
    save_file(DTVpRestorer(3).state_dict(), path)
    with pytest.raises(ValueError, match="load_state_dict"):
        DTVpRestorer.load(path)


def test_format_1():
    layer = DTVpRestorer.load(pinned := ROOT / "tests" / "released" / "layer-1.safetensors")
    assert layer.settings.method == "tv" and layer.settings.periodic and layer.lower_bound == 0
    assert_close([layer.kernel, layer.sigma, layer.beta_t], [STREAK, torch.tensor(0.03), torch.tensor([0.5, 0.5])])
    layer.save("again.safetensors")
    then, now = (json.loads(safe_open(each, "pt").metadata()["layer"]) for each in (pinned, "again.safetensors"))
    assert then == now


@torch.no_grad()
def test_the_layer_serves_everywhere(fitted):
    y, blur = observe(UNSEEN, STREAK, 0.03), deepinv.physics.Blur(STREAK[None, None], "reflect")
    fitted.save(path := "mine.safetensors")
    results = [
        restore(y, model=fitted),
        restore(y, model=path, tile=40, return_std=True)[0],
        torch.from_numpy(restore(da.from_array(y.numpy(), 40), model=path, tile=40).compute()),
        transforms.Restore(model=path)(y),
        DTVpReconstructor(model=path)(y[None, None], blur),
    ]
    for each in results:
        assert psnr(each, UNSEEN) == pytest.approx(psnr(fitted(y), UNSEEN), abs=0.3)
    assert_close(DTVpDenoiser(model=fitted)(y[None, None], 0.03)[0, 0], fitted(y, [[1.0]]), atol=0.02, rtol=0)
    assert_close(
        restore(y, kernels.disk(1), 0.1, model=path, strength=2),
        fitted(y, kernels.disk(1), 0.1, strength=2),
        atol=2e-3,
        rtol=0,
    )
    assert fitted.kernel is not None
    with pytest.raises(ValueError, match="method='ml', but the model"):
        restore(y, model=path, method="ml")


def test_the_commands(tmp_path, capsys):
    (tmp_path / "clean").mkdir()
    for index, each in enumerate(CLEAN[:6]):
        Image.fromarray((255 * each[0]).byte().numpy()).save(f"clean/{index}.png")
    np.save("y.npy", (y := 255 * observe(UNSEEN, kernels.gaussian(1), 0.03)).numpy())
    command = (
        "fit clean -o m.safetensors --kernel gaussian:1 --sigma 8 --method tv --iterations 2 --strength 0.1 --steps 8"
    )
    assert main(command.split()) == 0 and "fit gained" in capsys.readouterr().err
    assert main(command.split()) == 2 and "--overwrite" in capsys.readouterr().err
    assert main(["restore", "y.npy", "-o", "x.npy", "--model", "m.safetensors"]) == 0
    assert_close(
        torch.tensor(io.read("x.npy").image).squeeze(), DTVpRestorer.load("m.safetensors")(y), atol=0.5, rtol=0
    )
