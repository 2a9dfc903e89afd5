"""A user's program against commit 6ca3c19. It may only ever be added to.

Run with that commit on the path and a folder as its argument, it wrote the files beside it.
"""

import sys
from pathlib import Path

import torch
from safetensors.torch import save_file

import torch_dtvp
from torch_dtvp import BGGD, DTVpRestorer, Maps, kernels, metrics, restore
from torch_dtvp.deepinv import DTVpDenoiser, DTVpPrior, DTVpReconstructor
from torch_dtvp.plot import plot_maps
from torch_dtvp.transforms import Restore

KERNEL = kernels.motion(length=5, angle=30)
COMMANDS = [
    "restore in.npy -o a.npy --kernel motion:5,30 --sigma 0.02 --method tv --boundary periodic --device cpu --json",
    "restore in.npy --output b.npy --kernel gaussian:0.7 --noise poisson --gain 0.001 --offset -1 --no-compile",
    "maps in.npy -o maps.png --kernel disk:1 --save maps.npz --method learned --overwrite",
    "restore in.npy -o c.npy --maps maps.npz --mask in.npy --max-pixels 1e6 --skip-existing",
    "demo in.npy -o demo.png --kernel gaussian:1 --bsnr 20 --method ml --overwrite",
]


def observation():
    y, x = torch.meshgrid(torch.arange(24.0), torch.arange(28.0), indexing="ij")
    truth = 0.3 + 0.4 * (torch.hypot(y - 11, x - 13) < 7) + 0.1 * torch.sin(x / 2)
    return truth, *metrics.degrade(truth, KERNEL, bsnr=20, seed=1, boundary="periodic")


def models():
    """Objects to store whole, their parameters moved as training would move them."""
    layer = DTVpRestorer(6, kernel=KERNEL, sigma=0.02, learn_kernel=True, learn_sigma=True, window=5, rounds=2)
    tuned = DTVpRestorer(method="learned", boundary="periodic", kernel=KERNEL, sigma=0.02)
    layer.log_betas.data += torch.linspace(-0.3, 0.3, 12).view(6, 2)
    for parameter in tuned.parameters():
        parameter.data *= 1.01
    return {"layer": layer, "tuned": tuned, "transform": Restore(KERNEL, 0.02, method="tv", boundary="periodic")}


def results():
    truth, image, sigma = observation()
    options = {"kernel": KERNEL, "sigma": sigma, "boundary": "periodic"}
    maps = torch_dtvp.estimate_maps(truth, window=5, p_range=(1, 2), sigma=0.02, boundary="periodic", compile=False)
    edited = Maps.from_ellipse(p=maps.p, e1=maps.e1, theta=maps.theta, weight=maps.weight).to(torch.float32)
    solved = DTVpRestorer(
        iterations=8, method="ml", channels="joint", tau=1.0, beta_t=1, beta_r=2, detach_maps=True, checkpoint=True
    ).solve(image, KERNEL, sigma, maps=None, mask=None, tolerance=1e-3, max_iterations=20)
    samples = BGGD(p=1.0, e1=1.4, theta=0.5, m=0.3).sample(500, torch.Generator().manual_seed(0))
    fit = torch_dtvp.fit_bggd(samples, p_range=(0.1, 2))
    assert len(plot_maps(maps, image, item=0).axes) >= 6 and solved.iterations > 4 and solved.converged in (True, False)
    return {
        **{method: restore(image, method=method, **options) for method in ("ml", "learned", "tv")},
        "tiled": restore(image, tile=16, iterations=10, compile=False, **options),
        "masked": restore(image, mask=truth > 0.21, maps=edited, mu=2000.0, **options),
        "photons": restore(1000 * image, KERNEL, noise="poisson", gain=2, offset=0, boundary="periodic") / 1000,
        "solved": solved.image,
        "sigma": solved.sigma,
        "value": torch_dtvp.dtvp(image, maps).log(),
        "prox": torch_dtvp.prox_dtvp(image.expand(1, 1, 2, -1, -1), maps, beta=500.0),
        "fit": torch.stack([fit.p, fit.e1, fit.theta, fit.log_prob(samples).mean()]),
        "scores": torch.stack(
            [metrics.psnr(image, truth), metrics.ssim(image, truth), metrics.bsnr(image, truth, KERNEL)]
        ),
        "isnr": metrics.isnr((image + truth) / 2, truth, image),
        "kernels": torch.cat([kernels.gaussian(std=1, size=5), kernels.disk(radius=2)]),
        "denoiser": DTVpDenoiser(4)(image[None, None], 0.02),
        "prior": DTVpPrior(maps, iterations=10).prox(image[None, None], gamma=1e-3),
        "betas": DTVpReconstructor(3).restorer.beta_t,
    }


if __name__ == "__main__":
    folder, (_, image, sigma) = Path(sys.argv[1]), observation()
    stored = models()
    solved = stored["layer"].solve(image)
    torch.save(stored | {"solved": solved, "bggd": BGGD(1.0, 1.4, 0.5, 0.3)}, folder / "pickled.pt")
    torch.save(stored["layer"].state_dict(), folder / "state.pt")
    solved.maps.save(folder / "maps.npz")
    found = results() | {name: model(image) for name, model in stored.items()}
    save_file({name: value.detach().contiguous() for name, value in found.items()}, folder / "results.safetensors")
