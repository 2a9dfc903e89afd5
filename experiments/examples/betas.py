"""Learn the betas and the strength of five layers for multi-coil MRI: with a reference, and from the scans alone."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_dtvp import DTVpRestorer, fit, metrics, operators

from ..support.common import new_figure, parser_for, save, write_table
from .data import crops

SIGMA, LAYERS, COILS, STEPS = 0.01, 5, 4, 100
CENTRE = 3  # all lines up to this one are measured


class Scan(NamedTuple):
    kspace: Tensor  # (1, coils, H, W), with the zero frequency at the corner
    sampled: Tensor  # (H, W), True where it was measured
    coils: Tensor  # (coils, H, W)
    reference: Tensor  # (1, 1, H, W), the modulus


def scanner(coils: Tensor, sampled: Tensor) -> operators.Operator:
    return operators.Linear(
        lambda x: sampled * torch.fft.fft2(coils * x, norm="ortho"),
        (1, *sampled.shape),
        lambda y: (coils.conj() * torch.fft.ifft2(sampled * y, norm="ortho")).sum(1, keepdim=True),
        dtype=torch.complex64,
    )


def reconstruct(layer: DTVpRestorer, scan: Scan) -> Tensor:
    return layer(scan.sampled * scan.kspace, operator=scanner(scan.coils, scan.sampled))


def as_item(scan: Scan, reference: bool) -> tuple[Any, ...]:
    """For ``fit``. Each scan has its own operator."""
    return scan.sampled * scan.kspace[0], *[scan.reference[0]] * reference, scanner(scan.coils, scan.sampled)


def simulated(picture: Tensor) -> Scan:
    """Every fourth line and those at the centre, by coils that stand around the picture."""
    side = picture.shape[-1]
    along, lines = torch.linspace(-1, 1, side), torch.fft.fftfreq(side, 1 / side).round()[:, None]
    places = 1.5 * torch.exp(2j * math.pi * (torch.arange(COILS) + 0.5) / COILS)[:, None, None]
    coils = (along + 1j * along[:, None] - places).reciprocal()
    coils = coils / coils.norm(dim=0)
    kspace = torch.fft.fft2(coils * picture, norm="ortho")[None]
    sampled = ((lines % 4 == 2) | (lines.abs() <= CENTRE)).expand(side, side)
    return Scan(kspace + SIGMA * 2**0.5 * torch.randn_like(kspace), sampled, coils, picture[None])


def main(arguments: list[str] | None = None) -> None:
    args = parser_for(__doc__).parse_args(arguments)
    side, steps, depths = (16, 1, [LAYERS]) if args.quick else (48, STEPS, [LAYERS, 10, 20, 40])
    training, unseen = (
        [simulated(each) for each in pictures[: 2 if args.quick else None]] for pictures in crops(args, side)
    )

    @torch.no_grad()
    def score(layer: DTVpRestorer) -> float:
        return (
            torch.stack([metrics.psnr(reconstruct(layer, each).abs(), each.reference) for each in unseen]).mean().item()
        )

    figure, rows = new_figure(8, 3), []
    for axes, method in zip(figure.subplots(1, 2, sharey=True), ("ml", "tv"), strict=True):
        layer = DTVpRestorer(LAYERS, method=method, sigma=SIGMA, learn_strength=True)
        defaults, learned = [score(layer.resized(depth)) for depth in depths], []
        axes.plot(depths, defaults, "o-", label="untrained")
        for reference, label in ((True, "trained with a reference"), (False, "trained by splitting")):
            layer.reset_parameters()
            fit(layer, [as_item(each, reference) for each in training], steps, reference=reference)
            learned.append(score(layer))
            axes.plot(LAYERS, learned[-1], "*", markersize=14, label=label)
        axes.set(title=method, xlabel="layers", ylabel="PSNR in dB")
        rows.append([method, defaults[0], *learned, defaults[-1]])
    axes.legend()
    header = ["PSNR", "five layers", "trained with a reference", "trained by splitting", f"{depths[-1]} layers"]
    write_table(args.output / "example-betas.md", header, rows)
    save(figure, args.output / "example-betas.png")


if __name__ == "__main__":
    main()
