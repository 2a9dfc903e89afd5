"""ADMM iterations as the layers of a module."""

import math
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from .._ground.fusion import should_compile
from .._ground.maps import Maps
from .._solver.loops import Stop
from .._solver.network import MapNetwork
from . import checks, weights
from .checks import ArrayLike, Inputs, Level
from .pipeline import Job, Restoration, Run, execute, report
from .presets import PRESETS
from .settings import Settings

FORMAT_VERSION = 1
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
        strength: above 1 is smoother and below 1 sharper.
        mu: a fixed weight for the data term, in place of the discrepancy principle.
        tau: the residual that the discrepancy principle allows, relative to the noise.
        window: the side of the windows in which the maps are fitted.
        rounds: how often the maps are estimated; the layers are shared among the rounds.
        beta_t, beta_r: the first value of each layer's penalties, relative to the problem's own scale.
        detach_maps: treat estimated maps as constants in backward: cheaper, but not the true gradient.
        checkpoint: recompute layers in backward, so that memory hardly grows with depth.
        compile: fuse the hot loops with ``torch.compile``; None does so where the size repays it.
    """

    kernel: Tensor | None
    log_sigma: Tensor | None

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
        strength: float = 1.0,
        mu: float | None = None,
        tau: float | None = None,
        window: int | None = None,
        rounds: int | None = None,
        beta_t: float | None = None,
        beta_r: float | None = None,
        detach_maps: bool = False,
        checkpoint: bool = False,
        compile: bool | None = None,
    ) -> None:
        super().__init__()
        checks.check_choice("method", method, PRESETS)
        preset = PRESETS[method]
        if method == "learned" and (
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
        )
        if rounds > max(iterations, 1):
            raise ValueError(f"rounds={rounds} exceeds iterations={iterations}: each round needs a layer")

        betas = {
            "beta_t": preset.beta_t if beta_t is None else beta_t,
            "beta_r": preset.beta_r if beta_r is None else beta_r,
        }
        for name, beta in betas.items():
            checks.check_positive(name, beta)
        self.log_betas = nn.Parameter(torch.tensor([math.log(beta) for beta in betas.values()]).repeat(iterations, 1))
        self.register_buffer("format_version", torch.tensor(FORMAT_VERSION))
        self.network = None
        if method == "learned":
            with torch.random.fork_rng(devices=[]):  # the caller's random numbers are not ours to draw
                self.network = MapNetwork(rounds, detach_maps)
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
    ) -> Tensor:
        """Run the layers. Differentiable, and free of host synchronisation.

        Args:
            image: (H, W), (C, H, W) or (B, C, H, W).
            kernel: (h, w), or one for each item or channel; it is scaled to sum to one. None denoises.
            sigma: the noise's standard deviation in the image's units, or one for each item; None estimates it.
            maps: used in place of the method's own.
            mask: True where a pixel was observed.
        """
        image, mask = checks.unmasked(image, mask)
        readable = checks.is_readable(image)
        inputs = self._check(image, kernel, sigma, maps, mask, readable)
        return as_given(self._execute(inputs, None, readable).image, image)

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
        inputs = self._check(image, kernel, sigma, maps, mask, values=True)
        result = self._execute(inputs, Stop(tolerance, max_iterations, record=True), readable=True)
        return report(result, self.settings, as_given(result.image, image))

    def _check(
        self,
        image: Tensor,
        kernel: ArrayLike | None,
        sigma: Level | None,
        maps: Maps | None,
        mask: ArrayLike | None,
        values: bool,
    ) -> Inputs:
        kernel, sigma = self.kernel if kernel is None else kernel, self.sigma if sigma is None else sigma
        guess_layout = self.settings.channels == "auto"
        inputs = checks.check_inputs(image, kernel, sigma, maps, mask, guess_layout=guess_layout, values=values)
        self.settings.check_against(inputs, values)
        return inputs

    def _job(self, inputs: Inputs, stop: Stop | None, boundary: str | None = None) -> Job:
        settings = self.settings if boundary is None else replace(self.settings, boundary=boundary)
        betas = self.log_betas.to(inputs.image.device, inputs.image.dtype).exp()
        inpainting = inputs.kernel is None and (inputs.seen is not None or settings.noise == "impulse")
        compiled = should_compile(settings.compile, inputs.image.numel())
        return Job(settings, betas, self.network, inpainting, stop, compiled)

    def _execute(self, inputs: Inputs, stop: Stop | None, readable: bool, boundary: str | None = None) -> Run:
        with full_precision(inputs.image.device):
            result = execute(inputs, self._job(inputs, stop, boundary))
        if readable:
            weights.warn_outside_training(self.settings.method, inputs, result.shared.noise)
        return result

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        version = int(state_dict.get(prefix + "format_version", FORMAT_VERSION))
        if version != FORMAT_VERSION:
            raise ValueError(f"the state dict has format version {version}, not {FORMAT_VERSION}: upgrade torch_dtvp")
        super()._load_from_state_dict(state_dict, prefix, *args)

    def extra_repr(self) -> str:
        return f"{len(self.log_betas)}, method={self.settings.method!r}, boundary={self.settings.boundary!r}"


def as_given(result: Tensor, image: Tensor) -> Tensor:
    """In the shape and the floating-point type of the user's image."""
    return result.reshape(image.shape).to(checks.result_dtype(image))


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
