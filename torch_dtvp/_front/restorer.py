"""ADMM iterations as the layers of a module."""

import math
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from .._ground.fusion import fusing
from .._ground.maps import Maps
from .._solver.calibration import Calibration
from .._solver.colour_network import ColourNetwork
from .._solver.layout import Layout, is_colour
from .._solver.loops import Stop
from .._solver.method import Solver
from .._solver.network import MapNetwork
from .._solver.observation import Observation
from .._solver.presets import PRESETS
from .._solver.settings import Settings
from . import checks, weights
from .checks import ArrayLike, Level, as_given
from .restoration import Restoration, report
from .settings import check_against, check_settings

NETWORKS = {1: MapNetwork, 2: ColourNetwork}  # by the version of the state dict, which differs in nothing else
TOLERANCE, MAX_ITERATIONS = 1e-4, 1000


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    return nullcontext() if device.type == "meta" else torch.autocast(device.type, enabled=False)


class DTVpRestorer(nn.Module):
    """Minimise ``dtvp(u, maps) + mu/2 |K u - g|^2`` by ADMM, one iteration to a layer.

    Args:
        iterations: the number of layers; None takes the method's own, and 0 returns the pilot.
        method: the source of the maps: "ml", "learned", "tv", "paper", "tvp" or "tvp-sv".
        boundary: "unknown", as a camera gives, or "periodic".
        kernel, sigma: used when a call gives none.
        learn_kernel, learn_sigma: make them parameters.
        channels: "joint" shares the maps among channels and "separate" does not. "auto" is "joint",
            in an opponent colour space when there are three.
        noise: "gaussian", "poisson" or "impulse".
        gain, offset: for "poisson", ``image = gain * photons + offset``.
        read_noise: for "poisson", its standard deviation; None measures it if pixels fall under the offset.
        strength: above 1 is smoother and below 1 sharper.
        mu: a fixed weight for the data term, in place of the discrepancy principle.
        tau: the residual that the discrepancy principle allows, relative to the noise.
        window: the side of the windows in which the maps are fitted.
        rounds: how often the maps are estimated; the layers are shared among the rounds.
        beta_t, beta_r: the first value of each layer's penalties, relative to the problem's own scale.
        penalty_growth: the factor by which ``solve`` raises both in each iteration after the 140th.
            None is 1.05 for an image with any p under 1, and else 1. The paper's Algorithm 1 has 1.
        detach_maps: treat estimated maps as constants in backward: cheaper, but not the true gradient.
        checkpoint: recompute layers in backward, so that memory hardly grows with depth.
        compile: fuse the hot loops and their gradients; None does so where that saves time.
    """

    kernel: Tensor | None
    log_sigma: Tensor | None
    format_version: Tensor

    def __init__(
        self,
        iterations: int | None = None,
        *,
        method: str = "ml",
        boundary: str = "unknown",
        kernel: ArrayLike | None = None,
        sigma: Level | None = None,
        learn_kernel: bool = False,
        learn_sigma: bool = False,
        channels: str = "auto",
        noise: str = "gaussian",
        gain: float = 1.0,
        offset: float = 0.0,
        read_noise: float | None = None,
        strength: float = 1.0,
        mu: float | None = None,
        tau: float | None = None,
        window: int | None = None,
        rounds: int | None = None,
        beta_t: float | None = None,
        beta_r: float | None = None,
        penalty_growth: float | None = None,
        detach_maps: bool = False,
        checkpoint: bool = False,
        compile: bool | None = None,
    ) -> None:
        super().__init__()
        checks.check_choice("method", method, PRESETS)
        preset = PRESETS[method]
        if preset.has_network and (
            iterations not in (None, preset.iterations) or (rounds, beta_t, beta_r) != (None, None, None)
        ):
            raise ValueError("method='learned' comes with its iterations, rounds and betas: leave them out")
        iterations = preset.iterations if iterations is None else iterations
        checks.check_count("iterations", iterations, 0)
        rounds = min(preset.rounds, max(iterations, 1)) if rounds is None else rounds
        self.settings = Settings(
            method,
            boundary,
            channels,
            noise,
            gain,
            offset,
            mu,
            tau,
            window,
            rounds,
            detach_maps,
            checkpoint,
            compile,
            strength,
            read_noise,
            penalty_growth,
        )
        check_settings(self.settings)
        if rounds > max(iterations, 1):
            raise ValueError(f"rounds={rounds} exceeds iterations={iterations}: each round needs a layer")

        betas = {
            "beta_t": preset.beta_t if beta_t is None else beta_t,
            "beta_r": preset.beta_r if beta_r is None else beta_r,
        }
        for name, beta in betas.items():
            checks.check_positive(name, beta)
        self.log_betas = nn.Parameter(torch.tensor([math.log(beta) for beta in betas.values()]).repeat(iterations, 1))
        self.register_buffer("format_version", torch.tensor(1))
        self.network: MapNetwork | None = None
        if preset.has_network:
            self.load_state_dict(weights.pretrained_state())
        self._hold("kernel", "kernel", _stored("kernel", kernel), learn_kernel)
        self._hold("sigma", "log_sigma", _log_sigma(sigma, learn_sigma), learn_sigma)

    def _hold(self, argument: str, name: str, value: Tensor | None, learn: bool) -> None:
        if not learn:
            self.register_buffer(name, value)
        elif value is None:
            raise ValueError(f"learn_{argument}=True needs a first value: pass {argument}=")
        else:
            self.register_parameter(name, nn.Parameter(value))

    @property
    def beta_t(self) -> Tensor:
        """Each layer's penalty on ``t = D u``."""
        return self.log_betas[:, 0].exp()

    @property
    def beta_r(self) -> Tensor:
        """Each layer's penalty on ``r = K u - g``."""
        return self.log_betas[:, 1].exp()

    @property
    def sigma(self) -> Tensor | None:
        """The noise level given at construction, as far as it has been learned."""
        return None if self.log_sigma is None else self.log_sigma.exp()

    def forward(
        self,
        image: ArrayLike,
        kernel: ArrayLike | None = None,
        sigma: Level | None = None,
        maps: Maps | None = None,
        *,
        mask: ArrayLike | None = None,
        boundary: str | None = None,
        margin: bool = False,
        pilot_weight: Tensor | None = None,
    ) -> Tensor:
        """Run the layers. Differentiable, and free of host synchronisation.

        Args:
            image: (H, W), (C, H, W) or (B, C, H, W).
            kernel: (h, w), or one for each item or channel; it is scaled to sum to one. None denoises.
            sigma: the noise's standard deviation in the image's units, or one for each item; None estimates it.
            maps: used in place of the method's own.
            mask: True where a pixel was observed.
            boundary: overrules the restorer's own for this call.
            margin: also return the scene beyond the borders, as far as the blur has brought it into the image.
                The result is then larger by the kernel's size less one, as the input of a "valid" convolution is.
            pilot_weight: the weight of the pilot's smoothing, in units of the noise, in place of the measured one:
                (B,), or (B, C) where each channel has its own. A training patch says little about that of a picture.
        """
        image, mask = checks.unmasked(image, mask)
        readable = checks.is_readable(image)
        solver, observation = prepare(self, image, kernel, sigma, maps, mask, boundary=boundary, values=readable)
        with full_precision(image.device), fusing(self.settings.compile, image.numel()):
            solution = solver.run(observation, _calibration(pilot_weight, observation, solver.settings))
            restored = solution.image(margin)
        if readable:
            weights.warn_outside_training(self.settings, observation)
        if not margin:
            return as_given(restored, image)
        restored = _with_margin(restored, observation, solver.settings)
        return restored.reshape(*image.shape[:-2], *restored.shape[2:]).to(checks.result_dtype(image))

    @torch.no_grad()
    def solve(
        self,
        image: ArrayLike,
        kernel: ArrayLike | None = None,
        sigma: Level | None = None,
        maps: Maps | None = None,
        *,
        mask: ArrayLike | None = None,
        tolerance: float = TOLERANCE,
        max_iterations: int = MAX_ITERATIONS,
    ) -> Restoration:
        """Like ``forward``, but the last round repeats its last layer until the image has settled.

        That is when its relative change falls under ``tolerance``, or after ``max_iterations`` in that round.
        """
        checks.check_positive("tolerance", tolerance)
        checks.check_count("max_iterations", max_iterations, 1)
        if len(self.log_betas) == 0:
            raise ValueError("iterations=0 leaves solve no layer to repeat: pass at least 1")
        image, mask = checks.unmasked(image, mask)
        solver, observation = prepare(self, image, kernel, sigma, maps, mask)
        with full_precision(image.device), fusing(self.settings.compile, image.numel()):
            solution = solver._replace(stop=Stop(tolerance, max_iterations, record=True)).run(
                observation, Calibration()
            )
        weights.warn_outside_training(self.settings, observation)
        return report(solution, as_given(solution.image(), image))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        version = int(state_dict.get(prefix + "format_version", self.format_version))
        if version not in NETWORKS:
            raise ValueError(
                f"the state dict has format version {version}, not up to {max(NETWORKS)}: upgrade torch_dtvp"
            )
        has_weights = any(name.startswith(prefix + "network.") for name in state_dict)
        if self.settings.preset.has_network and has_weights and type(self.network) is not NETWORKS[version]:
            with torch.random.fork_rng(devices=[]):  # the caller's random numbers are not ours to draw
                network = NETWORKS[version](self.settings.rounds, self.settings.detach_maps)
            self.network = network.to(self.log_betas).requires_grad_(self.log_betas.requires_grad).train(self.training)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def extra_repr(self) -> str:
        return f"{len(self.log_betas)}, method={self.settings.method!r}, boundary={self.settings.boundary!r}"


def prepare(
    restorer: DTVpRestorer,
    image: Tensor,
    kernel: ArrayLike | None,
    sigma: Level | None,
    maps: Maps | None,
    mask: ArrayLike | None,
    *,
    boundary: str | None = None,
    values: bool = True,
) -> tuple[Solver, Observation]:
    """Check one call's arguments, and hand them to the solver's floor. Values are checked only if ``values``."""
    settings = restorer.settings
    if boundary is not None:
        checks.check_choice("boundary", boundary, ("unknown", "periodic"))
        settings = replace(settings, boundary=boundary)
    kernel, sigma = restorer.kernel if kernel is None else kernel, restorer.sigma if sigma is None else sigma
    guess_layout = settings.channels == "auto"
    observation = checks.check_observation(image, kernel, sigma, maps, mask, guess_layout=guess_layout, values=values)
    check_against(settings, observation, values)
    return solver_of(restorer, settings, observation.image), observation


def solver_of(restorer: DTVpRestorer, settings: Settings, like: Tensor) -> Solver:
    return Solver(settings, restorer.log_betas.to(like.dtype).to(like.device).exp(), restorer.network, stop=None)


def _calibration(pilot_weight: Tensor | None, observation: Observation, settings: Settings) -> Calibration:
    if pilot_weight is None:
        return Calibration()
    (batch, channels), layout = observation.image.shape[:2], Layout.of(observation, settings)
    weight = checks.as_tensor("pilot_weight", pilot_weight, observation.image)
    own = channels if layout.apart or is_colour(observation, settings) else 1
    if weight.shape not in ((batch,), (batch, 1), (batch, own)):
        raise ValueError(f"pilot_weight has shape {tuple(weight.shape)}: pass ({batch},) or ({batch}, {own})")
    if checks.is_readable(weight):
        checks.require(weight.isfinite() & (weight > 0), "pilot_weight", weight, "pass positive, finite weights")
    return Calibration(pilot_weights=layout.spread(weight.view(batch, -1, 1, 1), batch))


def _with_margin(on_grid: Tensor, observation: Observation, settings: Settings) -> Tensor:
    if settings.periodic:
        raise ValueError("margin=True, but a periodic image has none: pass boundary='unknown'")
    height, width = (1, 1) if observation.kernel is None else observation.kernel.shape[2:]
    rolled = on_grid.roll(((height - 1) // 2, (width - 1) // 2), (2, 3))
    return rolled[..., : observation.image.shape[2] + height - 1, : observation.image.shape[3] + width - 1]


def _stored(name: str, value: Level | None) -> Tensor | None:
    if value is None:
        return None
    tensor = checks.as_tensor(name, value).detach()
    exact = isinstance(value, Tensor) and value.dtype == torch.float64
    return tensor.to(torch.float64 if exact else torch.float32, copy=True)


def _log_sigma(sigma: Level | None, learn: bool) -> Tensor | None:
    stored = _stored("sigma", sigma)
    if stored is None:
        return None
    allowed = stored.isfinite() & (stored > 0 if learn else stored >= 0)
    checks.require(allowed, "sigma", stored, "pass a positive standard deviation, or None to estimate it")
    return stored.log()
