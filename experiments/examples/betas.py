"""Learn the betas and the strength of five layers for multi-coil MRI: with a reference, and from the scans alone."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm import trange

from torch_dtvp import DTVpRestorer, metrics, operators

from ..support.common import new_figure, parser_for, save, write_table
from .data import crops

SIGMA, LAYERS, COILS, STEPS = 0.01, 5, 4, 100
HELD_OUT, CENTRE = 0.05, 3  # the share of the samples; those of the lines up to this one are never held out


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


def against_the_reference(layer: DTVpRestorer, scan: Scan) -> Tensor:
    errors = (reconstruct(layer, scan).abs() - scan.reference).square()
    return errors[..., scan.coils.abs().sum(0) > 0].mean()


def by_splitting(layer: DTVpRestorer, scan: Scan) -> Tensor:
    """The error in k-space. A few samples are hidden from the layer, and stand for those that were never measured."""
    height = len(scan.sampled)
    is_outer = torch.fft.fftfreq(height, 1 / height).abs()[:, None] > CENTRE
    held_out = scan.sampled & is_outer & (torch.rand(scan.sampled.shape) < HELD_OUT)
    image = reconstruct(layer, scan._replace(sampled=scan.sampled & ~held_out))
    errors = (scanner(scan.coils, scan.sampled)(image) - scan.kspace).abs().square().sum((0, 1))
    return errors[scan.sampled].sum() + (~scan.sampled).sum() * errors[held_out].sum() / held_out.sum().clamp_min(1)


def trained(
    layer: DTVpRestorer, loss: Callable[[DTVpRestorer, Scan], Tensor], scans: Sequence[Scan], steps: int
) -> DTVpRestorer:
    groups = {"params": layer.log_betas, "lr": 0.08}, {"params": layer.log_strength, "lr": 0.016}
    optimiser = torch.optim.Adam(groups, betas=(0.8, 0.99))
    schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, lambda step: min(1, 2 * (1 - step / steps)))
    for step in trange(steps):
        optimiser.zero_grad()
        loss(layer, scans[step % len(scans)]).log().backward()
        optimiser.step()
        schedule.step()
    return layer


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
        [simulated(each) for each in pictures[: 1 if args.quick else None]] for pictures in crops(args, side)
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
        for loss in (against_the_reference, by_splitting):
            layer.reset_parameters()
            learned.append(score(trained(layer, loss, training, steps)))
            axes.plot(LAYERS, learned[-1], "*", markersize=14, label="trained " + loss.__name__.replace("_", " "))
        axes.set(title=method, xlabel="layers", ylabel="PSNR in dB")
        rows.append([method, defaults[0], *learned, defaults[-1]])
    axes.legend()
    header = ["PSNR", "five layers", "trained with a reference", "trained by splitting", f"{depths[-1]} layers"]
    write_table(args.output / "example-betas.md", header, rows)
    save(figure, args.output / "example-betas.png")


if __name__ == "__main__":
    main()
