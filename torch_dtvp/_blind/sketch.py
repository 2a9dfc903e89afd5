"""A first kernel, from coarse to fine, after Cho and Lee (2009) and Xu, Zheng and Jia (2013).

The scene is drawn as a cartoon, by this package's model at p = 0. Its edges are sharper than the data's, and
the kernel is what takes the one to the other.
"""

import math

import torch
from torch import Tensor

from .._common import ops
from . import parts, support
from .canvas import Canvas, Plane, weighted_laplacian

ALTERNATIONS = 6  # at each scale
FIRST_WEIGHT, EASING = 2e-2, 1.1  # the price of an edge, and its fall after each alternation
LEAST_WEIGHT, OVER_NOISE = 1e-4, 10.0  # the second is in units of the noise's variance
LAST_BETA, BETA_STEP, REFILLS = 30.0, 2.5, 3
STRONG = 2.5  # times the mean energy: weaker edges are texture, and would mislead the fit
RIDGE, SMOOTHNESS, SPARSITY = 0.002, 0.01, 0.005  # penalties on the kernel
FAINT, ISLAND = 0.015, 0.05
INK = 0.5  # the penalty on the split for ink, over that on the gradient's
INK_WEIGHT, INK_ALTERNATIONS = 2e-3, 24
JUDGING_WEIGHT = 5e-3  # the price of ink at which kernels are compared
GROWTH = 6  # pixels by which the kernel may widen at each scale


def cartoon(
    canvas: Canvas, data: Tensor, transfer: Tensor, weight: float, paper: float | None = None
) -> tuple[Tensor, Tensor]:
    """The spectrum of a minimiser of ``|K u - g|^2 + weight * (pixels with a gradient)``, and the refilled data.

    With the level of ``paper``, each pixel of ink has a price too (Pan, Hu, Su and Yang, 2014).
    """
    power, image, beta, adjoint = ops.squared_magnitude(transfer), data, 2 * weight, transfer.conj().resolve_conj()
    pull, penalty = adjoint * ops.to_spectrum(data), canvas.laplacian if paper is None else canvas.laplacian + INK
    for step in range(100):
        drawn = weighted_laplacian(image, weight / beta)
        if paper is not None:  # the mean is zero, so ink lies on that side of the paper
            drawn += INK * torch.where((paper - image) * math.copysign(1, paper) > (weight / beta) ** 0.5, image, paper)
        spectrum = torch.add(pull, ops.to_spectrum(drawn), alpha=beta).mul_(
            torch.add(power, penalty, alpha=beta).reciprocal_()
        )
        beta *= BETA_STEP
        if beta >= LAST_BETA:
            break
        image = canvas.image(spectrum)
        if step < REFILLS:
            data = canvas.refilled(spectrum * transfer)
            pull = adjoint * ops.to_spectrum(data)
    return spectrum, data


def _fit_to_edges(canvas: Canvas, scene: Tensor, data: Tensor, kernel: Tensor, least: float) -> Tensor:
    """To those that have ``least`` times the mean energy."""
    slopes = ops.differences(canvas.image(scene))
    energy = ops.box_sum(slopes.square().sum(0)[None, None], 1)[0, 0]
    edges = slopes * ((energy > least * energy.mean()) * canvas.mask)
    power = ops.squared_magnitude(ops.to_spectrum(edges)).sum(0)
    cross = ops.to_spectrum(ops.differences_adjoint(edges)).conj() * ops.to_spectrum(data)
    power = power + power.mean() * (RIDGE + SMOOTHNESS * canvas.laplacian)
    return support.tidied(support.least_squares(power, cross, canvas.shape, kernel, 40, SPARSITY), FAINT, ISLAND)


def sketch(plane: Plane, depth: int, largest: int, paper: float | None = None, price: float = 1.0) -> Tensor:
    """Start ``depth`` half-octaves down, at two lit pixels. The kernel finds its own size, up to ``largest``."""
    kernel, weight = plane.values.new_zeros(3, 3), price * FIRST_WEIGHT
    kernel[1, 1:] = 0.5
    for level in range(depth, -1, -1):
        scale = 2 ** (-level / 2)
        small = plane.reduced(scale)
        size = min(len(kernel) + GROWTH, min(small.values.shape) // 6 * 2 + 1, max(3, round(scale * largest) | 1))
        canvas = Canvas.of(parts.enough_for(small, size), size)
        kernel = support.normalised(support.resized(kernel, size))
        data, least = canvas.data, max(LEAST_WEIGHT, OVER_NOISE * small.sigma**2)
        for _ in range(ALTERNATIONS):
            weight = max(weight, least)
            scene, data = cartoon(canvas, data, ops.transfer_function(kernel, canvas.shape), weight, paper)
            kernel, weight = _fit_to_edges(canvas, scene, data, kernel, STRONG if paper is None else 0), weight / EASING
        kernel = support.centred(kernel)
        kernel = support.enlarged(kernel, 2**0.5) if level else kernel
    return kernel


def inked(plane: Plane, kernel: Tensor, paper: float) -> Tensor:
    """Go on at the full size of a page. Ink on paper pins a kernel down better than Gaussian gradients do."""
    kernel = support.resized(kernel, len(kernel) + 4)
    canvas = Canvas.of(plane, len(kernel))
    data, weight = canvas.data, max(INK_WEIGHT, OVER_NOISE * plane.sigma**2)
    for _ in range(INK_ALTERNATIONS):
        scene, data = cartoon(canvas, data, ops.transfer_function(kernel, canvas.shape), weight, paper)
        kernel = _fit_to_edges(canvas, scene, data, kernel, 0)
    return support.finely_centred(support.centred(kernel))


def ink_cost(canvas: Canvas, kernel: Tensor, paper: float) -> Tensor:
    """At each pixel, the objective of a page's cartoon under that kernel."""
    transfer, weight = ops.transfer_function(kernel, canvas.shape), max(JUDGING_WEIGHT, OVER_NOISE * canvas.sigma**2)
    spectrum, _ = cartoon(canvas, canvas.data, transfer, weight, paper)
    scene, stiffness = canvas.image(spectrum), LAST_BETA / BETA_STEP
    along_x, along_y = ops.differences(scene)
    edges, ink = stiffness * (along_x.square() + along_y.square()), stiffness * (paper - scene).square()
    ink = torch.where((paper - scene) * paper > 0, ink.clamp_max(weight), ink)  # nothing lies beyond the paper
    misfit = (canvas.image(spectrum * transfer) - canvas.data).square()
    return canvas.inner * (misfit + edges.clamp_max(weight) + INK * ink)
