"""An observation in units of its noise, laid out on the solver's grid with its operators and its pilot."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._ground import operators as ops
from .._ground.data_terms import HUBER_THRESHOLD, Gaussian, Huber, Poisson
from .calibration import Calibration
from .discrepancy import discrepancy_radius
from .grid import Grid
from .layout import Layout, is_colour
from .measure import exaggeration
from .noise.account import Noise
from .observation import Observation
from .pilot import fit_pilot
from .settings import Settings

MARGIN = 8  # unseen pixels beyond the kernel's reach, over which opposite borders are reconciled


class Problem(NamedTuple):
    """``min_u R(D u) + mu cost(K u - g)``, u being the image in decorrelated channels of equal contrast.

    Residuals are (B, N) matrices: of pixels, or of Fourier coefficients when the data term is their
    plain norm, which saves an FFT pair in every iteration.
    """

    # The way back to the observation
    noise: Noise
    layout: Layout
    unit: Tensor  # one unit of g in the image's own, (B, 1, 1, 1)
    mu_unit: Tensor  # the data term in the image's units, over that here
    grid: Grid
    extent: tuple[int, int]  # of the image within the grid

    # The operators
    transfer: Tensor  # of K, the channels' gains included
    gains: Tensor
    laplacian: Tensor
    power: Tensor
    analysis: Tensor  # from the spectrum of u to that of the residual
    synthesis: Tensor  # its adjoint
    spectral: bool

    # The data
    spectrum: Tensor  # of g
    observed: Tensor  # g as a residual
    seen: Tensor | None
    inpainting: bool
    span: Tensor  # the range of g
    local: Tensor | None  # the noise's variance at each pixel, where it is not even
    data: Gaussian
    mu: Tensor | None  # None: such that the residual has the norm ``radius``
    radius: Tensor

    # The pilot
    smoothing: Tensor  # its weight, (B, 1, 1, 1)
    hat: Tensor

    def predict(self, spectrum: Tensor) -> Tensor:
        """``K u - g`` from the spectrum of u."""
        blurred = self.analysis * spectrum
        return (_in_rows(blurred) if self.spectral else self.grid.synthesise(blurred).flatten(1)) - self.observed

    def back_project(self, residual: Tensor) -> Tensor:
        """The spectrum of ``K' residual``."""
        if self.spectral:
            return self.synthesis * torch.view_as_complex(residual.view(*self.spectrum.shape, 2))
        return self.synthesis * self.grid.analyse(residual.view(*self.spectrum.shape[:2], *self.grid.shape))

    def quadratic_filter(self, smoothing: Tensor) -> Tensor:
        """Applied after K', this minimises ``smoothing |D u|^2 + |K u - g|^2``."""
        return (self.power + smoothing * self.laplacian).reciprocal()

    def pilot(self) -> Tensor:
        """The spectrum of the quadratic solution."""
        return self.spectrum * (self.transfer.conj() * self.quadratic_filter(self.smoothing))

    def image(self, u: Tensor) -> Tensor:
        """The unknown in the observation's units and channels, still on the grid."""
        return self.noise.unwhiten(self.layout.from_items(ops.from_opponent(u * self.gains) if self.grid.colour else u))


def _in_rows(spectrum: Tensor) -> Tensor:
    return torch.view_as_real(spectrum).flatten(1)


def _lay_out(
    image: Tensor, kernel: Tensor, seen: Tensor | None, periodic: bool, cell: int
) -> tuple[tuple[int, int], Tensor, Tensor | None]:
    """Unknown boundaries become an unseen margin below and to the right, around which the grid wraps."""
    height, width = image.shape[-2:]
    if periodic:
        return (height, width), image, seen
    shape = (
        ops.fast_length(height + kernel.shape[2] - 1 + MARGIN, cell),
        ops.fast_length(width + kernel.shape[3] - 1 + MARGIN, cell),
    )
    return shape, ops.grow(image, shape), ops.grow(torch.ones_like(image[:1, :1]) if seen is None else seen, shape)


def _data_term(law: str, image: Tensor, seen: Tensor | None, black: Tensor | None, sigma: Tensor) -> Gaussian:
    """``black`` is the value of zero photons."""
    flat_seen = None if seen is None else seen.expand_as(image).flatten(1)
    if black is not None:
        return Poisson(flat_seen, (image - black).clamp_min(0).flatten(1), -black.flatten(1))
    return Huber(flat_seen, HUBER_THRESHOLD * sigma.flatten(1)) if law == "impulse" else Gaussian(flat_seen)


def pose(observation: Observation, noise: Noise, settings: Settings, calibration: Calibration, brisk: bool) -> Problem:
    layout, factor = Layout.of(observation, settings), exaggeration(observation, settings)

    def spread(tensor: Tensor) -> Tensor:
        return layout.spread(tensor, len(observation.image))

    image, unit, seen = (
        layout.to_items(noise.whiten(observation.image)),
        noise.unit(layout.apart),
        observation.weights(),
    )
    kernel = image.new_ones(1, 1, 1, 1) if observation.kernel is None else spread(observation.kernel)
    cell = 4 if brisk and not settings.preset.has_network else 8  # the network pools three times
    shape, image, seen = _lay_out(image, kernel, None if seen is None else spread(seen), settings.periodic, cell)
    grid = Grid(shape, is_colour(observation, settings) and not layout.apart)
    transfer, laplacian = ops.transfer_function(kernel, shape), ops.laplacian_symbol(shape, image)
    image, smoothing, gains, hat = fit_pilot(image, seen, transfer, laplacian, grid, factor, brisk, calibration)
    transfer, spectrum = transfer * gains, grid.analyse(image)

    # A stated objective refers to the given sigma, even if the level has been raised above it.
    sigma = spread((factor * noise.sigma / unit).clamp(1e-3, 1) if settings.states_objective else torch.ones_like(unit))
    tau = settings.preset.tau if settings.tau is None else settings.tau * sigma.flatten(1)
    mu_unit = spread((unit / noise.sigma if settings.noise == "poisson" else unit).square())
    # The network meets photon noise as Gaussian noise of uneven variance.
    black = None if settings.preset.has_network else noise.black
    black = None if black is None else spread((black - noise.mean[:, :1]) / unit)
    data = _data_term(settings.noise, image, seen, black, sigma)
    spectral = seen is None and settings.noise == "gaussian"
    parseval = ops.multiplicity(shape, image).sqrt() if spectral else image.new_ones(())
    return Problem(
        noise=noise,
        layout=layout,
        unit=spread(unit),
        mu_unit=mu_unit,
        grid=grid,
        extent=(observation.image.shape[2], observation.image.shape[3]),
        transfer=transfer,
        gains=gains,
        laplacian=laplacian,
        power=ops.squared_magnitude(transfer),
        analysis=transfer * parseval,
        synthesis=transfer.conj() * parseval.reciprocal(),
        spectral=spectral,
        spectrum=spectrum,
        observed=_in_rows(spectrum * parseval) if spectral else image.flatten(1),
        seen=seen,
        inpainting=observation.inpainting,
        span=spread(noise.span / unit),
        local=None if noise.local is None else ops.grow_from_borders(spread(noise.local), shape),
        data=data,
        mu=None if settings.mu is None else settings.mu * mu_unit,
        radius=discrepancy_radius(spectrum, seen, hat, grid, tau, spread(noise.measured), factor),
        smoothing=smoothing,
        hat=hat,
    )
