"""A small U-Net that predicts the maps of each round. It never outputs a pixel."""

from collections.abc import Iterable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.modules import module

from .._admm.problem import Problem
from .._admm.regulariser import Form, Regulariser
from .._admm.step import State
from .._common.execution import native_loops
from .._common.ops import channels_last
from .features import CONDITIONS, FEATURES, Context, as_fields, describe, features

Widths = tuple[int, int, int]  # at a half, a quarter and an eighth of the resolution
NARROW: Widths = 32, 48, 64
ROUNDS, EMBEDDING = 5, 32
NARROWEST = 8  # result that the native convolutions take


def _conv(inputs: int, outputs: int) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, 3, padding=1)


def _is_plain(layer: Any) -> bool:
    """Whether calling the layer does nothing but convolve with its weight. Pruning, for one, works by a hook."""
    hooks = (
        layer._forward_hooks,
        layer._forward_pre_hooks,
        module._global_forward_hooks,
        module._global_forward_pre_hooks,
    )
    return type(layer) in (nn.Conv2d, nn.ConvTranspose2d) and not any(hooks) and "forward" not in vars(layer)


def apply(layer: Any, x: Tensor, skip: Tensor | None = None, before: bool = False, after: bool = False) -> Tensor:
    """A convolution, plus ``skip``, with a ReLU before it or after all."""
    is_wide = _is_plain(layer) and x.shape[3] >= NARROWEST * layer.stride[0] and layer.out_channels % 16 == 0
    if is_wide and (native := native_loops(x, layer.weight, layer.bias, skip)):
        return native.convolve(layer, x, before, after, skip)
    y = layer(channels_last(x.relu() if before else x))
    y = y if skip is None else y.add_(skip)
    return y.relu_() if after else y


class _Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = _conv(width, width), _conv(width, width)

    def forward(self, features: Tensor) -> Tensor:
        return apply(self.second, apply(self.first, features, after=True), features)


class _Trunk(nn.Module):
    """The U-Net that all rounds share."""

    def __init__(self, widths: Widths) -> None:
        super().__init__()
        fine, middle, coarse = widths
        self.enter, self.leave = _conv(fine, fine), _conv(fine, fine)
        self.middle = nn.Sequential(nn.Conv2d(fine, middle, 2, stride=2), _Residual(middle))
        self.coarse = nn.Sequential(
            nn.Conv2d(middle, coarse, 2, stride=2),
            _Residual(coarse),
            nn.ConvTranspose2d(coarse, middle, 2, 2),
        )
        self.merge = nn.Sequential(_conv(middle, middle), nn.ReLU(True), nn.ConvTranspose2d(middle, fine, 2, 2))

    def forward(self, features: Tensor) -> Tensor:
        fine = apply(self.enter, features, before=True, after=True)
        middle = self.middle[1](apply(self.middle[0], fine))
        middle = apply(self.coarse[2], self.coarse[1](apply(self.coarse[0], middle)), middle)
        fine = apply(self.merge[2], apply(self.merge[0], middle, after=True), fine, after=True)
        return apply(self.leave, fine, features)


def in_whole_cells(planes: Tensor, cell: int) -> Tensor:
    """Wrapped to whole cells of the coarsest level."""
    for axis, length in zip((-2, -1), planes.shape[-2:], strict=True):
        if length % cell:
            planes = planes.index_select(axis, torch.arange(length + -length % cell, device=planes.device) % length)
    return planes


def modulated(hidden: Tensor, film: Tensor, earlier: Tensor | None) -> Tensor:
    """With the gain and bias in ``film``, and with what the last round has passed on."""
    gain, bias = film.chunk(2, dim=1)
    hidden = torch.addcmul(bias, hidden, 1 + gain)
    return hidden if earlier is None else hidden.add_(earlier, alpha=0.5)


def keep_in_graph(values: Tensor, unused: Iterable[Tensor]) -> Tensor:
    """DistributedDataParallel wants a gradient for every parameter, on grey batches too."""
    sums = [each.sum() for each in unused if each.requires_grad and torch.is_grad_enabled()]
    return values + 0 * torch.stack(sums).sum().to(values.dtype) if sums else values


class MapNetwork(nn.Module):
    """The network of format 1, which gives each channel a pass of its own.

    Each round has its own first and last layer, and passes its features on to the next.
    """

    def __init__(self, rounds: int, detach: bool, widths: Widths = NARROW) -> None:
        super().__init__()
        fine = widths[0]
        self.embed = nn.Sequential(nn.Linear(CONDITIONS, EMBEDDING), nn.SiLU())
        self.controls = nn.ModuleList(nn.Linear(EMBEDDING, 2 * fine + 3) for _ in range(rounds))
        self.heads = nn.ModuleList(nn.Conv2d(FEATURES, fine, 6, stride=2, padding=2) for _ in range(rounds))
        self.trunk = _Trunk(widths)
        self.guide: Any = nn.Conv2d(fine, fine, 1)
        self.tails = nn.ModuleList(_conv(fine, 4 * 4) for _ in range(rounds))
        self.detach = detach
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def _embedding(self, problem: Problem, context: Context) -> Tensor:
        return self.embed(context.conditions.to(self.guide.weight.dtype))

    def _predict(self, problem: Problem, index: int, planes: Tensor, film: Tensor, earlier: Any) -> tuple[Tensor, Any]:
        """Four outputs for each pixel, and what the next round gets as ``earlier``."""
        hidden = modulated(apply(self.heads[index], in_whole_cells(planes, 8)), film, earlier)
        if problem.layout.opponent_items:  # the chrominances see what the luminance holds, and follow its geometry
            per_channel = hidden.unflatten(0, (-1, 3))
            hidden = torch.cat(
                [per_channel[:, :1], per_channel[:, 1:] + self.guide(per_channel[:, 0])[:, None]], dim=1
            ).flatten(0, 1)
        else:
            hidden = keep_in_graph(hidden, self.guide.parameters())
        hidden = self.trunk(channels_last(hidden))
        return F.pixel_shuffle(apply(self.tails[index], hidden), 2), hidden

    def forward(self, problem: Problem, state: State, last: Regulariser | None) -> Regulariser:
        context = describe(problem) if last is None else last.memory[1]
        index, context, embedding, earlier = (
            (0, context, self._embedding(problem, context), None) if last is None else last.memory
        )
        controls = self.controls[index](embedding)[..., None, None]
        film, log_factors, log_strength = controls.tensor_split([-3, -1], dim=1)
        planes = features(problem, state, context).to(self.guide.weight.dtype)
        outputs, earlier = self._predict(problem, index, planes.detach() if self.detach else planes, film, earlier)

        (height, width), dtype = state.u.shape[2:], state.u.dtype
        fields = as_fields(
            outputs.contiguous()[..., :height, :width].to(dtype), problem, context, log_strength.to(dtype)
        )
        factors = log_factors.flatten(1).to(dtype).clamp(-5, 5).exp()
        memory = index + 1, context, embedding, earlier
        return Regulariser(fields, Form.CONVEX, problem.pilot.weight.log(), True, factors, memory)
