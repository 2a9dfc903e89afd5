"""An observation laid out on the solver's grid, with its pilot and its operators."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._ground import operators as ops
from .._ground.data_terms import HUBER_THRESHOLD, Gaussian, Huber, Poisson
from .grid import Grid
from .pilot import fill_unseen, hat_matrix, sure_smoothing

MARGIN = 8  # unseen pixels beyond the kernel's reach, over which opposite borders are reconciled
LEAST_GAIN = 0.05
FIRST_FILL = 8.0  # times SURE's first choice, which is too small


class Observation(NamedTuple):
    """A (B, C, H, W) image with zero mean and noise of unit variance."""

    image: Tensor
    kernel: Tensor | None
    seen: Tensor | None  # 1 or 0
    periodic: bool
    colour: bool
    noise: str
    black: Tensor  # the value of zero photons
    span: Tensor  # the distance between the darkest and the brightest pixel
    local: Tensor | None  # the noise's variance at each pixel, where it is not even
    measured: Tensor  # one if the noise level was measured, zero if it was given
    sigma: Tensor  # one, unless a stated objective refers to a sigma that the data contradict
    strength: float  # the noise is taken for so many times what it is, and the image is in those units


class Problem(NamedTuple):
    """``min_u R(D u) + mu cost(K u - g)``, u being the image in decorrelated channels of equal contrast.

    Residuals are (B, N) matrices: of pixels, or of Fourier coefficients when the data term is their
    plain norm, which saves an FFT pair in every iteration.
    """

    grid: Grid
    extent: tuple[int, int]  # of the image within the grid
    transfer: Tensor  # of K, the channels' gains included
    gains: Tensor
    laplacian: Tensor
    power: Tensor
    analysis: ops.Parts  # from the spectrum of u to that of the residual
    synthesis: ops.Parts  # its adjoint
    spectral: bool
    spectrum: Tensor  # of g
    observed: Tensor  # g as a residual
    seen: Tensor | None
    data: Gaussian
    smoothing: Tensor  # the pilot's weight, (B, 1, 1, 1)
    hat: Tensor
    local: Tensor | None

    def predict(self, spectrum: ops.Parts) -> Tensor:
        """``K u - g`` from the spectrum of u."""
        blurred = self.analysis.times(spectrum)
        if not self.spectral:
            return self.grid.synthesise(blurred.joined()).flatten(1) - self.observed
        return _in_rows(ops.Parts(*(part - g for part, g in zip(blurred, self._from_rows(self.observed), strict=True))))

    def back_project(self, residual: Tensor) -> ops.Parts:
        """The spectrum of ``K' residual``."""
        if self.spectral:
            return self.synthesis.times(self._from_rows(residual))
        image = residual.view(*self.spectrum.shape[:2], *self.grid.shape)
        return self.synthesis.times(ops.Parts.of(self.grid.analyse(image)))

    def _from_rows(self, residual: Tensor) -> ops.Parts:
        batch, channels, rows, columns = self.spectrum.shape
        return ops.Parts(*residual.view(batch, channels, 2, rows, columns).unbind(2))

    def quadratic_filter(self, smoothing: Tensor) -> Tensor:
        """Applied after K', this minimises ``smoothing |D u|^2 + |K u - g|^2``."""
        return (self.power + smoothing * self.laplacian).reciprocal()

    def pilot(self) -> Tensor:
        """The spectrum of the quadratic solution."""
        return self.spectrum * (self.transfer.conj() * self.quadratic_filter(self.smoothing))

    def seen_fraction(self) -> Tensor:
        return torch.ones_like(self.smoothing) if self.seen is None else ops.weighted_mean(self.seen, None)

    def image(self, u: Tensor) -> Tensor:
        """The unknown in the observation's channels, still on the grid."""
        return ops.from_opponent(u * self.gains) if self.grid.colour else u


def _in_rows(spectrum: ops.Parts) -> Tensor:
    # A named tuple as an operator's argument would keep the graph out of the compiler's disk cache.
    return torch.cat([*spectrum], dim=2).flatten(1)


def grid_shape(observation: Observation) -> tuple[int, int]:
    height, width = observation.image.shape[-2:]
    if observation.periodic:
        return height, width
    reach = (1, 1) if observation.kernel is None else observation.kernel.shape[-2:]
    return ops.fast_length(height + reach[0] - 1 + MARGIN), ops.fast_length(width + reach[1] - 1 + MARGIN)


def _lay_out(observation: Observation) -> tuple[Grid, Tensor, Tensor | None]:
    """Unknown boundaries become an unseen margin below and to the right, around which the grid wraps."""
    grid, image, seen = Grid(grid_shape(observation), observation.colour), observation.image, observation.seen
    if observation.periodic:
        return grid, image, seen
    seen = torch.ones_like(image[:1, :1]) if seen is None else seen
    return grid, ops.grow(image, grid.shape), ops.grow(seen, grid.shape)


def _data_term(observation: Observation, image: Tensor, seen: Tensor | None) -> Gaussian:
    flat_seen = None if seen is None else seen.expand_as(image).flatten(1)
    if observation.noise == "poisson":
        counts = (image - observation.black).clamp_min(0).flatten(1)
        return Poisson(flat_seen, counts, -observation.black.flatten(1))
    return (
        Huber(flat_seen, HUBER_THRESHOLD * observation.sigma.flatten(1))
        if observation.noise == "impulse"
        else Gaussian(flat_seen)
    )


def build_problem(observation: Observation, known: Tensor | None) -> tuple[Problem, Tensor]:
    """The problem, and the pilot's weight for each channel, which SURE chooses unless it is known."""
    grid, image, seen = _lay_out(observation)
    kernel = image.new_ones(1, 1, 1, 1) if observation.kernel is None else observation.kernel
    transfer = ops.transfer_function(kernel, grid.shape)
    power, laplacian = ops.squared_magnitude(transfer), ops.laplacian_symbol(grid.shape, image)

    def choose_smoothings(image: Tensor) -> Tensor:
        if known is not None:
            return known
        # SURE must be told the true level: with a lower one it would fit the noise.
        variance = (1.0 if seen is None else ops.weighted_mean(seen, None)) / observation.strength**2
        periodogram = ops.squared_magnitude(grid.analyse(image)) / variance
        return sure_smoothing(periodogram, power, laplacian, grid) * observation.strength**2

    if seen is not None:
        # SURE takes the seams of a crude fill for fine detail, so choose and fill in turn.
        image = ops.shepard_fill(image, seen)
        image = fill_unseen(image, seen, hat_matrix(power, laplacian, FIRST_FILL * choose_smoothings(image)), grid)
    smoothings = choose_smoothings(image)

    # Scaling a channel by its gain makes the smallest weight the right one for it too.
    smoothing = smoothings.amin(1, keepdim=True)
    gains = (smoothing / smoothings).sqrt().clamp_min(LEAST_GAIN)
    transfer, power = transfer * gains, power * gains.square()
    hat = hat_matrix(power, laplacian, smoothing)
    image = image if seen is None else fill_unseen(image, seen, hat, grid)
    spectrum = grid.analyse(image)

    spectral = seen is None and observation.noise == "gaussian"
    parseval = ops.multiplicity(grid.shape, image).sqrt() if spectral else image.new_ones(())
    return Problem(
        grid=grid,
        extent=(observation.image.shape[2], observation.image.shape[3]),
        transfer=transfer,
        gains=gains,
        laplacian=laplacian,
        power=power,
        analysis=ops.Parts.of(transfer).scaled(parseval),
        synthesis=ops.Parts(transfer.real / parseval, -transfer.imag / parseval),
        spectral=spectral,
        spectrum=spectrum,
        observed=_in_rows(ops.Parts.of(spectrum).scaled(parseval)) if spectral else image.flatten(1),
        seen=seen,
        data=_data_term(observation, image, seen),
        smoothing=smoothing,
        hat=hat,
        local=None if observation.local is None else ops.grow_from_borders(observation.local, grid.shape),
    ), smoothings
