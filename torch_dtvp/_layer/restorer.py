"""ADMM iterations as the layers of a module."""

import copy
import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._admm.layer import ADMMLayer
from .._admm.loops import MAX_ITERATIONS, TOLERANCE, Stop
from .._admm.statistics import Statistics
from .._admm.warm_start import Saved
from .._common import checks
from .._common.checks import ArrayLike, Level, Limits
from .._common.execution import compiling, full_precision, with_values
from .._maps import weights
from .._maps.maps import Maps
from .._maps.network import CompactNetwork
from .._noise.models import NoiseModel, Offset
from .._noise.network import shipped_network
from .._problem.assembly import solver_for
from .._problem.call import Call, Checked, check_call, check_operator
from .._problem.convolution import Convolution
from .._problem.observation import Observation
from .._problem.settings import Settings, typical_value
from .._problem.solver import Solver
from ..operators import Operator
from .augmented import without_fill
from .compiled import LAYERS, as_one_operator
from .file import load_layer, save_layer
from .migration import migrate_pickle, migrate_state_dict
from .parameters import Holder
from .restoration import Restoration, report
from .rounds import Solution
from .route import caveats, run, signature


class DTVpRestorer(Holder):
    """A layer that restores images. It minimises ``dtvp(u, maps) + mu/2 |A u - y|^2`` by unrolled ADMM.

    Each of its sublayers is one iteration, with two penalties that can be learned. It takes (B, C, H, W) images, or an
    operator's measurements, and gives (B, C, H, W) images.

    Args:
        iterations: the number of sublayers. None takes the method's own, and 0 returns the first estimate.
        method: the estimator of the maps, which is "ml", "learned", "tv", "paper", "tvp" or "tvp-sv"; or a module
            of your own, which maps the present image and the noise level to ``Maps`` in each round.
        dims: 3 for volumes, (B, C, D, H, W), with "ml" or "tv". With a PSF their channels are restored separately,
            unless ``channels`` is "joint".
        boundary: "unknown", as a camera gives, which is the default; or "periodic". A ``Blur`` has its own.
        kernel: the blur, (h, w), for calls that give none. Like ``sigma`` and ``bounds``, a tensor that requires a
            gradient keeps it, and a parameter becomes one of the layer's.
        operator: any linear forward model, in place of a kernel, for calls that give none.
        sigma: the noise's standard deviation, for calls that give none. None measures it in each call.
        bounds: (lower, upper) for the result, for calls that give none. Each is a number, a tensor or None.
        learn_kernel: True makes its taps parameters. "non-negative" learns a kernel that stays so, and sums to one.
        learn_sigma: make the logarithm of ``sigma`` a parameter.
        learn_strength: make the logarithm of ``strength`` a parameter.
        channels: "joint" shares the maps among channels and "separate" does not. "auto" is "joint",
            in an opponent colour space when there are three.
        noise: "gaussian", "poisson", "impulse" or a ``noise.NoiseModel``. For a volume, "auto" with ``offset=None``
            measures the law.
        gain: for "poisson", the image's units for each photon, so that ``image = gain * photons + offset``.
        offset: for "poisson", the value of no light. A volume's channels may each have one, and None measures them.
            It may be a tensor, as for ``noise.Poisson``.
        read_noise: for "poisson", its standard deviation; None measures it if pixels fall under the offset.
        strength: above 1 is smoother and below 1 sharper.
        mu: a fixed weight for the data term, in place of the discrepancy principle. Without it, that principle cancels
            the overall scale of supplied maps' weights, which then has no effect and no gradient.
        tau: the residual that the discrepancy principle allows, relative to the noise.
        window: the side of the windows in which the maps are fitted.
        rounds: how often the maps are estimated; the iterations are shared among the rounds.
        beta_t: the first value of each iteration's penalty on ``t = D u``, relative to the regulariser's curvature.
        beta_r: the first value of each iteration's penalty on ``r = A u - y``, relative to the expected mu.
        penalty_growth: the factor by which ``solve`` raises both in each iteration after the 140th. The paper's
            Algorithm 1 has 1. None is 1.05 for an image with any p under 1. Under an operator it is 1.05 from the 50th
            on, unless ``mu``, ``tau``, ``differentiable`` or a tighter tolerance is given. Otherwise None adapts both
            to the residuals. ``forward`` ignores this option, and warns.
        detach_maps: treat estimated maps as constants in backward, which is cheaper but not the true gradient.
        checkpoint: recompute iterations in backward, so that memory hardly grows with depth.
        compile: on a GPU, True passes each step to ``torch.compile``. On a CPU, False turns the native loops off.

    Attributes:
        log_betas: the logarithms of each iteration's two penalties, a parameter of shape (iterations, 2).
        layers: one module for each iteration, for hooks. Its output has the present ``image``.
        network: the module that predicts the maps of "learned", and None for any other method.
        noise: the ``NoiseModel``, a submodule.
        estimator: the module that was given as ``method``, or None.

    Raises:
        ValueError: if a value is not valid, or if two options exclude each other.

    Example:
        >>> import torch
        >>> from torch_dtvp import DTVpRestorer, kernels
        >>> layer = DTVpRestorer(5, kernel=kernels.gaussian(1.0), sigma=0.02)
        >>> layer(torch.rand(2, 1, 16, 16)).square().mean().backward()
        >>> layer.log_betas.grad.shape
        torch.Size([5, 2])
    """

    log_sigma: Tensor | None
    _version = 4  # of the state dict. PyTorch keeps it in the metadata, where no average of weights can reach it

    def __init__(
        self,
        iterations: int | None = None,
        *,
        method: str | Callable[[Tensor, Tensor], Maps] = "ml",
        dims: int = 2,
        boundary: str | None = None,
        kernel: ArrayLike | None = None,
        operator: Operator | None = None,
        sigma: Level | None = None,
        bounds: Limits | None = None,
        learn_kernel: bool | str = False,
        learn_sigma: bool = False,
        learn_strength: bool = False,
        channels: str = "auto",
        noise: str | NoiseModel = "gaussian",
        gain: float = 1.0,
        offset: Offset = 0.0,
        read_noise: float | None = None,
        strength: Level = 1.0,
        mu: Level | None = None,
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
        self.settings = Settings.of(
            method=method,
            boundary="unknown" if boundary is None else boundary,
            channels=channels,
            noise=noise,
            gain=gain,
            offset=offset,
            read_noise=read_noise,
            strength=typical_value("strength", strength),
            mu=None if mu is None else typical_value("mu", mu),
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
            dims=dims,
        )
        with with_values():
            self.log_betas = nn.Parameter(self.settings.initial_log_betas())
        self.layers = _new_layers(self.settings.layers)
        self.network: CompactNetwork | None = None
        if method == "learned":
            self.network = weights.new_network(CompactNetwork, detach_maps)
            self._load_shipped_weights()
        self.noise, self.estimator = self.settings.noise, self.settings.estimator
        if operator is not None:
            check_operator(operator, kernel, boundary)
        self.operator = operator
        self._hold_kernel(kernel, learn_kernel)
        self._hold_level("sigma", sigma, learn_sigma)
        self._hold_bounds(bounds)
        if learn_strength and mu is not None:
            raise ValueError("learn_strength=True, but mu sets the strength: leave it out, or make mu an nn.Parameter")
        # Plain numbers stay in the settings.
        is_plain = isinstance(strength, Real) and not learn_strength
        self._hold_level("strength", None if is_plain else strength, learn_strength)
        self._hold_level("mu", None if isinstance(mu, Real) else mu, learn=False)
        self._remember_first_values()
        LAYERS[id(self)] = self

    def _load_shipped_weights(self) -> None:
        with warnings.catch_warnings(action="ignore"):  # on the meta device there is nothing to load them into
            self.load_state_dict(weights.pretrained_state(), strict=False)

    @property
    def beta_t(self) -> Tensor:
        """Each iteration's penalty on ``t = D u``, of shape (iterations,)."""
        return self.log_betas[:, 0].exp()

    @property
    def beta_r(self) -> Tensor:
        """Each iteration's penalty on ``r = A u - y``, of shape (iterations,)."""
        return self.log_betas[:, 1].exp()

    @property
    def sigma(self) -> Tensor | None:
        """The noise level given at construction, as far as it has been learned."""
        return self._level("sigma")

    @property
    def strength(self) -> Tensor | float:
        """The strength given at construction, as far as it has been learned."""
        held = self._level("strength")
        return self.settings.strength if held is None else held

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Set the layer's parameters and buffers back to their values at construction, as after ``to_empty``.

        The network of "learned" goes back to the shipped weights. An operator and an estimator keep their own.

        Raises:
            ValueError: if a tensor was on the meta device at construction, and so had no values.

        Example:
            >>> from torch_dtvp import DTVpRestorer
            >>> layer = DTVpRestorer(2, beta_t=1.0)
            >>> layer.log_betas.data += 1
            >>> layer.reset_parameters()
            >>> layer.beta_t.tolist()
            [1.0, 1.0]
        """
        self._restore_first_values()
        if self.network is not None:
            self._load_shipped_weights()

    def no_weight_decay(self) -> set[str]:
        """Name the parameters that are no weights, as timm's optimisers ask. Decay would pull sigma towards one.

        Returns:
            The names of all parameters but the weights of the network and of an estimator.

        Example:
            >>> from torch_dtvp import DTVpRestorer
            >>> sorted(DTVpRestorer(sigma=0.1, learn_sigma=True).no_weight_decay())
            ['log_betas', 'log_sigma']
        """
        modules = "network.", "estimator."
        return {name for name, each in self.named_parameters() if each.dim() < 2 or not name.startswith(modules)}

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the layer's options and its state dict as one safetensors file.

        Args:
            path: the file.
            overwrite: whether to replace one that exists.

        Raises:
            FileExistsError: if it exists, and is not to be replaced.

        Example:
            >>> from torch_dtvp import DTVpRestorer
            >>> DTVpRestorer(5, method="tv", sigma=0.1).save("tv.safetensors")
        """
        save_layer(self, path, overwrite)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        operator: Operator | None = None,
        noise: NoiseModel | None = None,
        method: Callable[[Tensor, Tensor], Maps] | None = None,
    ) -> "DTVpRestorer":
        """Read a layer that ``save`` has written. Nothing is unpickled, so objects of your own are passed again.

        Args:
            path: the file.
            operator: the layer's operator, if it had one. It gets the saved parameters, as the next two do.
            noise: its noise model, if that was your own.
            method: its estimator, if that was your own.

        Returns:
            The layer, on the CPU.

        Raises:
            FileNotFoundError: if there is no such file.
            ValueError: if the file is damaged or of a newer format, or an object is missing.

        Example:
            >>> from torch_dtvp import DTVpRestorer
            >>> DTVpRestorer(5, method="tv").save("five.safetensors")
            >>> DTVpRestorer.load("five.safetensors").log_betas.shape
            torch.Size([5, 2])
        """
        return load_layer(cls, path, {"operator": operator, "noise": noise, "method": method})

    def resized(self, iterations: int) -> "DTVpRestorer":
        """Make a copy of the layer with another depth.

        Args:
            iterations: the depth of the copy.

        Returns:
            A new layer, whose ``log_betas`` are interpolated between this one's first and last.

        Example:
            >>> from torch_dtvp import DTVpRestorer
            >>> DTVpRestorer(5).resized(12).log_betas.shape
            torch.Size([12, 2])
        """
        checks.check_count("iterations", iterations, 0)
        rounds = self.settings.rounds and min(self.settings.rounds, max(iterations, 1))
        settings = replace(self.settings, iterations=iterations, rounds=rounds)
        twin, log_betas = copy.deepcopy(self), settings.initial_log_betas().to(self.log_betas)
        twin.settings = settings
        twin.layers = _new_layers(iterations)
        twin._first_values["log_betas"] = log_betas.clone()
        if iterations and len(self.layers):
            schedule = self.log_betas.detach().T[None]
            log_betas = F.interpolate(schedule, iterations, mode="linear", align_corners=True)[0].T
        twin.log_betas = nn.Parameter(log_betas.contiguous(), self.log_betas.requires_grad)
        return twin.train(self.training)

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
        strength: Level | None = None,
        mu: Level | None = None,
        init: ArrayLike | None = None,
        bounds: Limits | None = None,
    ) -> Tensor:
        """Restore images by the layer's fixed number of iterations, differentiably and with no host synchronisation.

        Args:
            image: (H, W), (C, H, W) or (B, C, H, W), real or complex; or the operator's measurements. Under a
                kernel, padding or an erased patch of one value counts as unobserved, and comes back as it is.
            kernel: the blur, (h, w), or one for each item or channel. None takes the layer's own, or else denoises.
            sigma: the noise's standard deviation in the image's units. It is a number, one for each item, or a map
                shaped like the image. None takes the layer's own, or else estimates it.
            maps: the regulariser's parameters, in place of the estimated ones. Unless mu is given, only the ratios
                of their weights matter.
            operator: any linear forward model, in place of a kernel.
            mask: True where a value was observed. It broadcasts to the image.
            boundary: "unknown" or "periodic", in place of the layer's own.
            margin: also return the scene beyond the borders, as far as the blur has brought it into the image.
                The result is then larger by the kernel's size less one, as the input of a "valid" convolution is.
            pilot_weight: the smoothing of the first estimate, in units of the noise, in place of the measured one.
                It is (B,), or (B, C) where each channel has its own. A small patch says little about a picture's.
            strength: above 1 is smoother and below 1 sharper. It is a number, one for each item, or (B, C) or (1, C)
                for each channel.
            mu: a fixed weight for the data term, in place of ``strength``, and shaped like it.
            init: where the iterations start, in place of the first estimate; shaped like the result.
            bounds: (lower, upper), which the iterations enforce. Each is a number, a tensor that broadcasts to the
                result, or None. Equal ends fix a pixel. For a complex image, ``upper`` limits the modulus.

        Returns:
            The restored images, in the shape and the units of the input, or in the shape that the operator takes.

        Raises:
            ValueError: if a shape does not fit or, on a CPU, if a value is not valid.

        Example:
            >>> import torch
            >>> from torch_dtvp import DTVpRestorer, kernels
            >>> DTVpRestorer(5)(torch.rand(2, 3, 16, 16), kernels.disk(1.5), 0.02).shape
            torch.Size([2, 3, 16, 16])
        """
        given = Call(image, kernel, sigma, maps, mask, operator, strength, mu, init, bounds, boundary)
        is_traced = torch.compiler.is_dynamo_compiling() and not torch.compiler.is_exporting()
        if is_traced and type(self) is DTVpRestorer and self.settings.compile is None and self.operator is None:
            found = as_one_operator(
                self, {**dict(zip(Call._fields, given, strict=True)), "margin": margin, "pilot_weight": pilot_weight}
            )
            if found is not None:
                return found
        call = without_fill(self._checked(given, False))
        solution = self._run(self._solver(call), call, pilot_weight)
        return _in_format_of(image, _result(call, solution, solution.state.u, margin))

    def iterates(
        self,
        image: ArrayLike,
        kernel: ArrayLike | None = None,
        sigma: Level | None = None,
        maps: Maps | None = None,
        **options: Any,
    ) -> Tensor:
        """Run the layer, and keep the image after each of its iterations.

        Args:
            image: (H, W), (C, H, W) or (B, C, H, W), real or complex; or the operator's measurements.
            kernel: the blur, (h, w), or one for each item or channel. None takes the layer's own, or else denoises.
            sigma: the noise's standard deviation in the image's units. It is a number, one for each item, or a map
                shaped like the image. None takes the layer's own, or else estimates it.
            maps: the regulariser's parameters, in place of the estimated ones. Unless mu is given, only the ratios
                of their weights matter.
            **options: any keyword argument of ``forward``, such as ``operator``, ``mask`` or ``bounds``.

        Returns:
            The images, stacked on a new first axis, such as (iterations, B, C, H, W). They have gradients.

        Example:
            >>> import torch
            >>> from torch_dtvp import DTVpRestorer
            >>> DTVpRestorer(4).iterates(torch.rand(2, 1, 16, 16), sigma=0.1).shape
            torch.Size([4, 2, 1, 16, 16])
        """
        margin, pilot_weight = options.pop("margin", False), options.pop("pilot_weight", None)
        call = without_fill(self._checked(Call(image, kernel, sigma, maps, **options), False))
        solution = self._run(self._solver(call)._replace(keep_iterates=True), call, pilot_weight)
        images = [_result(call, solution, u, margin) for u in solution.iterates or [solution.state.u]]
        return torch.stack(images)[: len(self.layers)]

    def solve(
        self,
        image: ArrayLike,
        kernel: ArrayLike | None = None,
        sigma: Level | None = None,
        maps: Maps | None = None,
        *,
        operator: Operator | None = None,
        mask: ArrayLike | None = None,
        strength: Level | None = None,
        mu: Level | None = None,
        init: ArrayLike | Restoration | None = None,
        bounds: Limits | None = None,
        tolerance: float = TOLERANCE,
        max_iterations: int = MAX_ITERATIONS,
        differentiable: bool = False,
    ) -> Restoration:
        """Run the layer's iterations, and then repeat the last one until the image has settled.

        Args:
            image: (H, W), (C, H, W) or (B, C, H, W), real or complex; or the operator's measurements.
            kernel: the blur, (h, w), or one for each item or channel. None takes the layer's own, or else denoises.
            sigma: the noise's standard deviation in the image's units. It is a number, one for each item, or a map
                shaped like the image. None takes the layer's own, or else estimates it.
            maps: the regulariser's parameters, in place of the estimated ones. Unless mu is given, only the ratios
                of their weights matter.
            operator: any linear forward model, in place of a kernel.
            mask: True where a value was observed. It broadcasts to the image.
            strength: above 1 is smoother and below 1 sharper. It is a number, or shaped as for ``forward``.
            mu: a fixed weight for the data term, in place of ``strength``, and shaped like it.
            init: where the last round starts. It is an image shaped like the result, or an earlier ``Restoration``,
                which brings its multipliers. Its maps are kept too, as long as the data have hardly changed.
            bounds: (lower, upper), which the iterations enforce. Each is a number, a tensor that broadcasts to the
                result, or None. Equal ends fix a pixel. For a complex image, ``upper`` limits the modulus.
            tolerance: the relative change of the image in one iteration at which it has settled.
            max_iterations: the most iterations that the last round may take.
            differentiable: give the result's image the gradient of the minimiser, by implicit differentiation.
                Its memory does not grow with the iterations, and it is as exact as ``tolerance`` is tight.

        Returns:
            The image, with its maps and the record of the last round.

        Raises:
            ValueError: if a shape or a value is not valid. With ``differentiable``, also if any p is under 1,
                the penalties grow, or the image has not settled.

        Example:
            >>> import torch
            >>> from torch_dtvp import DTVpRestorer
            >>> layer, noisy = DTVpRestorer(method="tv", sigma=0.1), torch.rand(16, 16)
            >>> first = layer.solve(noisy)
            >>> layer.solve(noisy, init=first).iterations < first.iterations
            True
        """
        checks.check_positive("tolerance", tolerance)
        checks.check_count("max_iterations", max_iterations, 1)
        if len(self.log_betas) == 0:
            raise ValueError("iterations=0 leaves solve no layer to repeat: pass at least 1")
        growth = self.settings.penalty_growth
        if differentiable and growth not in (None, 1):
            raise ValueError(
                f"differentiable=True, but penalty_growth={growth} stops short of the minimiser: leave it out"
            )
        stop = Stop(tolerance, max_iterations, growth, True, differentiable)
        start, saved = (init.image.detach(), init._saved) if isinstance(init, Restoration) else (init, None)
        with torch.set_grad_enabled(differentiable and torch.is_grad_enabled()):
            call = self._checked(Call(image, kernel, sigma, maps, mask, operator, strength, mu, start, bounds), True)
            solver = self._solver(call, stop)
            solution = self._run(solver, call, saved=saved)
            if differentiable and not solution.converged:
                raise ValueError(
                    f"differentiable=True, but the image has not settled in max_iterations={max_iterations}, "
                    "so it is no minimiser: raise that, or the tolerance"
                )
            if not solution.converged:
                warnings.warn(
                    f"solve did not converge in max_iterations={max_iterations}: raise that, or the tolerance",
                    stacklevel=2,
                )
            return report(solution, call, signature(call.observation, solver))

    def _completed(self, call: Call) -> Call:
        levels = {name: self._level(name) for name in ("sigma", "strength", "mu")}
        own = Call((), self.kernel, operator=self.operator, bounds=(self.lower_bound, self.upper_bound), **levels)  # type: ignore[arg-type]
        return call.with_defaults(own)

    def _checked(self, call: Call, always_values: bool) -> Checked:
        checks.refuse_tracing("DTVpRestorer")
        settings = self.settings
        if settings.noise is not self.noise or settings.estimator is not self.estimator:  # replaced or replicated
            settings = replace(settings, noise=self.noise, estimator=self.estimator)
        return check_call(self._completed(call), settings, always_values)

    def _solver(self, call: Checked, stop: Stop | None = None) -> Solver:
        betas = self.log_betas.to(call.observation.y.dtype).to(call.observation.y.device).exp()
        return solver_for(call.observation, call.settings, betas, self.network, stop)._replace(
            modules=list(self.layers)
        )

    def _run(
        self, solver: Solver, call: Checked, pilot_weight: Tensor | None = None, saved: Saved | None = None
    ) -> Solution:
        observation = call.observation
        if solver.stop is None and call.settings.penalty_growth not in (None, 1):
            checks.warn_ignored("penalty_growth", "forward runs the layers with their own betas, so call solve")
        pilot_weights = None if pilot_weight is None else _check_pilot_weight(pilot_weight, observation, solver)
        with full_precision(observation.y.device), compiling(call.settings.compile):
            solution = run(observation, solver, Statistics(pilot_weights=pilot_weights), saved)
        if solver.stop is not None or checks.is_eager_cpu(solution.state.u):
            for message in caveats(observation, solver, solution):
                warnings.warn(message, stacklevel=3)
        return solution

    def _apply(self, *args: Any, **kwargs: Any) -> "DTVpRestorer":
        """Take the noise network along to a new device, so that ``forward`` need not upload it."""
        super()._apply(*args, **kwargs)
        if not (self.log_betas.is_cpu or self.log_betas.is_meta):
            shipped_network(self.log_betas.detach().to(checks.working_dtype(self.log_betas)))
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        migrate_pickle(self)
        LAYERS[id(self)] = self

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, metadata: dict[str, Any], *args: Any
    ) -> None:
        migrate_state_dict(self, state_dict, prefix, metadata.get("version", 1))
        super()._load_from_state_dict(state_dict, prefix, metadata, *args)

    def extra_repr(self) -> str:
        """The layer's depth, method and boundary, for its ``repr``."""
        return f"{len(self.log_betas)}, method={self.settings.name}, boundary={self.settings.boundary!r}"


def _check_pilot_weight(pilot_weight: Tensor, observation: Observation, solver: Solver) -> Tensor:
    y, layout = observation.y, observation.operator.layout(observation, solver)
    weight, batch = checks.as_tensor("pilot_weight", pilot_weight, y), y.shape[0]
    own = layout.channels if layout.per_channel or layout.colour else 1
    if weight.shape not in ((batch,), (batch, 1), (batch, own)):
        raise ValueError(f"pilot_weight has shape {tuple(weight.shape)}: pass ({batch},) or ({batch}, {own})")
    if checks.is_eager_cpu(weight):
        checks.require(weight.isfinite() & (weight > 0), "pilot_weight", weight, "pass positive, finite weights")
    return layout.spread(weight.view(batch, -1, *[1] * solver.settings.dims), batch)


def _result(call: Checked, solution: Solution, u: Tensor, margin: bool) -> Tensor:
    if margin and isinstance(blur := call.observation.operator, Convolution):
        return call.as_given(blur.with_margin(solution.problem, u))
    if margin:
        checks.warn_ignored("margin=True", "only a kernel's result has a margin")
    return call.as_given(solution.problem.result(u))


def _in_format_of(image: ArrayLike, result: Tensor) -> Tensor:
    """Channels last, if the image has them so."""
    if not (isinstance(image, Tensor) and image.dim() == result.dim() >= 4 and image.stride(1) == 1 < image.stride(-1)):
        return result
    return result.movedim(1, -1).contiguous().movedim(-1, 1)


def _new_layers(count: int) -> nn.ModuleList:
    return nn.ModuleList(ADMMLayer() for _ in range(count))
