"""ADMM iterations as the layers of a module."""

import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from . import _checks as checks
from ._admm.loops import MAX_ITERATIONS, TOLERANCE, Stop
from ._admm.statistics import GlobalStatistics
from ._arguments import Call, Checked, check_call, check_operator
from ._checks import ArrayLike, Level
from ._compile.fusion import full_precision, fusing
from ._maps import weights
from ._maps.maps import Maps
from ._maps.network import MapNetwork
from ._maps.weights import NETWORKS
from ._observation import Measurements
from ._plan import make_plan
from ._restoration import Restoration, report
from ._settings import Settings
from ._solver import Solution, Solver, about_fit
from .operators import Operator
from .operators._fourier_system import around


class DTVpRestorer(nn.Module):
    """Minimise ``dtvp(u, maps) + mu/2 |A u - g|^2`` by ADMM, one iteration to a layer.

    Args:
        iterations: the number of layers; None takes the method's own, and 0 returns the pilot.
        method: the estimator of the maps: "ml", "learned", "tv", "paper", "tvp" or "tvp-sv".
        boundary: "unknown", as a camera gives, or "periodic".
        kernel, operator, sigma: used when a call gives none.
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
        operator: Operator | None = None,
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
        self.settings = Settings(
            method=method,
            boundary=boundary,
            channels=channels,
            noise=noise,
            gain=gain,
            offset=offset,
            read_noise=read_noise,
            strength=strength,
            mu=mu,
            tau=tau,
            window=window,
            iterations=iterations,
            rounds=rounds,
            beta_t=beta_t,
            beta_r=beta_r,
            penalty_growth=penalty_growth,
            detach_maps=detach_maps,
            checkpoint=checkpoint,
            compile=compile,
        )
        self.log_betas = nn.Parameter(self.settings.initial_log_betas())
        self.register_buffer("format_version", torch.tensor(1))
        self.network: MapNetwork | None = None
        if self.settings.preset.has_network:
            self.load_state_dict(weights.pretrained_state())
        if operator is not None:
            check_operator(operator, kernel)
        self.operator = operator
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
        """Each layer's penalty on ``r = A u - g``."""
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
        operator: Operator | None = None,
        mask: ArrayLike | None = None,
        boundary: str | None = None,
        margin: bool = False,
        pilot_weight: Tensor | None = None,
    ) -> Tensor:
        """Run the layers. Differentiable, and free of host synchronisation.

        Args:
            image: (H, W), (C, H, W) or (B, C, H, W); or the operator's measurements.
            kernel: (h, w), or one for each item or channel; it is scaled to sum to one. None denoises.
            sigma: the noise's standard deviation in the image's units, or one for each item; None estimates it.
            maps: used in place of the method's own.
            operator: any linear forward model, in place of a kernel. Unless it is a blur, it needs sigma.
            mask: True where a pixel was observed.
            boundary: overrules the restorer's own for this call.
            margin: also return the scene beyond the borders, as far as the blur has brought it into the image.
                The result is then larger by the kernel's size less one, as the input of a "valid" convolution is.
            pilot_weight: the weight of the pilot's smoothing, in units of the noise, in place of the measured one:
                (B,), or (B, C) where each channel has its own. A training patch says little about that of a picture.
        """
        settings = self.settings if boundary is None else replace(self.settings, boundary=boundary)
        call = self._checked(Call(image, kernel, sigma, maps, mask, operator), settings, always_values=False)
        solution = self._run(call, _with_pilot_weight(pilot_weight, call), stop=None)
        if checks.is_readable(solution.state.u):
            _warn_if_untrustworthy(call, solution)
        return call.as_given(_with_margin(solution, call) if margin else solution.image())

    @torch.no_grad()
    def solve(
        self,
        image: ArrayLike,
        kernel: ArrayLike | None = None,
        sigma: Level | None = None,
        maps: Maps | None = None,
        *,
        operator: Operator | None = None,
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
        call = self._checked(Call(image, kernel, sigma, maps, mask, operator), self.settings, always_values=True)
        solution = self._run(call, GlobalStatistics(), Stop(tolerance, max_iterations, record=True))
        _warn_if_untrustworthy(call, solution)
        return report(solution, call.as_given(solution.image()))

    def _checked(self, call: Call, settings: Settings, always_values: bool) -> Checked:
        if call.kernel is None and call.operator is None:
            call = call._replace(kernel=self.kernel, operator=self.operator)
        return check_call(call._replace(sigma=self.sigma) if call.sigma is None else call, settings, always_values)

    def _run(self, call: Checked, statistics: GlobalStatistics, stop: Stop | None) -> Solution:
        values = call.data[0]
        solver = Solver(call.settings, self.log_betas.to(values.dtype).to(values.device).exp(), self.network, stop)
        with full_precision(values.device), fusing(call.settings.compile, values.numel()):
            return solver.run(call.data, statistics)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Fill in what a pickle of an earlier release lacks."""
        super().__setstate__(state)
        if not hasattr(self, "operator"):
            self.operator = None
        object.__setattr__(self.settings, "iterations", len(self.log_betas))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        version = int(state_dict.get(prefix + "format_version", self.format_version))
        if version not in NETWORKS:
            raise ValueError(
                f"the state dict has format version {version}, not up to {max(NETWORKS)}: upgrade torch_dtvp"
            )
        has_weights = any(name.startswith(prefix + "network.") for name in state_dict)
        if self.settings.preset.has_network and has_weights and type(self.network) is not NETWORKS[version]:
            network = weights.new_network(version, self.settings.detach_maps)
            self.network = network.to(self.log_betas).requires_grad_(self.log_betas.requires_grad).train(self.training)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def extra_repr(self) -> str:
        return f"{len(self.log_betas)}, method={self.settings.method!r}, boundary={self.settings.boundary!r}"


def _warn_if_untrustworthy(call: Checked, solution: Solution) -> None:
    weights.warn_outside_training(call.settings, call.data)
    if isinstance(call.data, Measurements) and (message := about_fit(solution, call.settings)):
        warnings.warn(message, stacklevel=3)


def _with_pilot_weight(pilot_weight: Tensor | None, call: Checked) -> GlobalStatistics:
    if pilot_weight is None:
        return GlobalStatistics()
    batch, plan = len(call.data[0]), make_plan(call.data, call.settings, layers=1)
    weight = checks.as_tensor("pilot_weight", pilot_weight, call.data[0])
    own = plan.layout.channels if plan.layout.per_channel or plan.colour else 1
    if weight.shape not in ((batch,), (batch, 1), (batch, own)):
        raise ValueError(f"pilot_weight has shape {tuple(weight.shape)}: pass ({batch},) or ({batch}, {own})")
    if checks.is_readable(weight):
        checks.require(weight.isfinite() & (weight > 0), "pilot_weight", weight, "pass positive, finite weights")
    return GlobalStatistics(pilot_weights=plan.layout.spread(weight.view(batch, -1, 1, 1), batch))


def _with_margin(solution: Solution, call: Checked) -> Tensor:
    if isinstance(call.data, Measurements):
        return solution.image(cropped=False)
    if call.settings.periodic:
        raise ValueError("margin=True, but a periodic image has none: pass boundary='unknown'")
    kernel_size = (1, 1) if call.data.kernel is None else call.data.kernel.shape[2:]
    return around(solution.image(cropped=False), call.data.image.shape[2:], kernel_size)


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
