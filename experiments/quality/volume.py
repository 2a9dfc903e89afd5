"""Draw the picture of the guide to volumes: simulated filaments under a widefield microscope."""

import numpy as np
import torch
from scipy import ndimage, signal

from torch_dtvp import kernels, restore

from ..support.common import new_figure, parser_for, save


def filaments(shape: tuple[int, int, int], rng: np.random.Generator) -> np.ndarray:
    volume, way = np.zeros(shape), np.linspace(0, 1, 800)[:, None]
    for start, bend, end in rng.uniform(-0.2, 1.2, (40, 3, 3)) * shape:
        curve = ((1 - way) ** 2 * start + 2 * way * (1 - way) * bend + way**2 * end).round().astype(int)
        volume[tuple(curve[((curve >= 0) & (curve < shape)).all(1)].T)] = rng.uniform(0.4, 1)
    return ndimage.gaussian_filter(volume, 0.7)


def main(arguments: list[str] | None = None) -> None:
    args, rng = parser_for(__doc__).parse_args(arguments), np.random.default_rng(0)
    psf = kernels.widefield(1.3, 520, 1.5, (0.2, 0.1, 0.1)).numpy()
    reach = 3 if args.quick else 14
    psf = psf[tuple(slice(size // 2 - reach, size // 2 + reach + 1) for size in psf.shape)]
    truth = 3 + 6000 * filaments((8, 24, 24) if args.quick else (40, 128, 128), rng)
    counts = rng.poisson(signal.fftconvolve(np.pad(truth, reach, "symmetric"), psf / psf.sum(), "valid")).astype("f4")
    shown = {
        "photon counts": counts,
        "restored": restore(torch.from_numpy(counts), psf, dims=3, noise="poisson").numpy(),
        "truth": truth,
    }
    figure = new_figure(9, 4.4)
    for (top, side), (name, volume) in zip(figure.subplots(2, 3, height_ratios=(3, 1)).T, shown.items(), strict=True):
        for axes, plane in ((top, volume[len(volume) // 2]), (side, volume[:, volume.shape[1] // 2])):
            axes.imshow(plane, cmap="magma", vmin=0, vmax=np.percentile(counts if volume is counts else truth, 99.7))
            axes.set_axis_off()
        top.set_title(name)
    save(figure, args.output / "volume.png")


if __name__ == "__main__":
    main()
