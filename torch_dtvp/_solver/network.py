"""A small U-Net that predicts the maps of each round. It never outputs a pixel."""

from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._ground import operators as ops
from .._ground.maps import Fields
from .._ground.prox import CONVEX_STEPS
from .admm import State
from .problem import Problem
from .sources import Regulariser

WIDTHS = 32, 48, 64  # at a half, a quarter and an eighth of the resolution
BOLDER = 0.08  # the second view of the residual is smoothed this much less than the pilot
RHO_MAX = 0.99
_FEATURES, _CONDITIONS, _EMBEDDING = 6, 29, 32


def _conv(inputs: int, outputs: int) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, 3, padding=1)


class _Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = _conv(width, width), _conv(width, width)

    def forward(self, features: Tensor) -> Tensor:
        return self.second(self.first(features).relu_()).add_(features)


class _Trunk(nn.Module):
    """The U-Net that all rounds share."""

    def __init__(self) -> None:
        super().__init__()
        fine, middle, coarse = WIDTHS
        self.enter, self.leave = _conv(fine, fine), _conv(fine, fine)
        self.middle = nn.Sequential(nn.Conv2d(fine, middle, 2, stride=2), _Residual(middle))
        self.coarse = nn.Sequential(
            nn.Conv2d(middle, coarse, 2, stride=2),
            _Residual(coarse),
            nn.ConvTranspose2d(coarse, middle, 2, 2),
        )
        self.merge = nn.Sequential(_conv(middle, middle), nn.ReLU(True), nn.ConvTranspose2d(middle, fine, 2, 2))

    def forward(self, features: Tensor) -> Tensor:
        fine = self.enter(features.relu()).relu_()
        middle = self.middle(fine)
        fine = self.merge(self.coarse(middle).add_(middle)).add_(fine)
        return self.leave(fine.relu_()).add_(features)


class _Blur(NamedTuple):
    """What the network is told about the problem."""

    filters: Tensor  # (B, 2, ...): two that deblur, with unit noise gain
    level: Tensor  # of the pilot's noise
    conditions: Tensor


def _describe(problem: Problem) -> _Blur:
    filters = [problem.quadratic_filter(problem.smoothing * factor) for factor in (1, BOLDER)]
    levels = [problem.grid.mean(problem.power * each.square()).sqrt() for each in filters]
    spread = ops.from_spectrum(torch.complex(problem.hat, torch.zeros_like(problem.hat)), problem.grid.shape)
    spread = ops.pad(spread, 2, periodic=True)[..., :5, :5] / spread[..., :1, :1]
    scalars = torch.cat([problem.smoothing, *levels, problem.grid.mean(problem.hat)], dim=1).log() / 3
    conditions = torch.cat([scalars.flatten(1), spread.flatten(1)], dim=1)
    return _Blur(torch.cat(filters, dim=1) / torch.cat(levels, dim=1), levels[0], conditions)


def _features(u: Tensor, multipliers: tuple[Tensor, Tensor], views: Tensor, level: Tensor) -> Tensor:
    """The gradient, its multiplier, and views of what the image leaves unexplained in the data."""
    values = torch.cat([*(part / level for part in (*ops.differences(u), *multipliers)), views], dim=1)
    return values * (values.abs() + 4).rsqrt()  # linear at the size of the noise, a square root for strong edges


def _as_fields(outputs: Tensor, log_unit: Tensor, log_level: Tensor, log_strength: Tensor) -> Fields:
    exponent, a, b, strength = outputs.split(1, dim=1)
    p = 1 + exponent.sigmoid()
    shrink = RHO_MAX * (1 + a * a + b * b).rsqrt()
    # An output of zero gives the pilot's curvature at a gradient of the size of its noise.
    log_weight = (2 * strength + log_strength).clamp(-15, 15) + log_unit + (2 - p) * log_level
    return Fields(p, a * shrink, b * shrink, log_weight)


def _for_convolution(planes: Tensor) -> Tensor:
    """Channels last, and wrapped to whole cells of the coarsest level."""
    for axis, length in zip((-2, -1), planes.shape[-2:], strict=True):
        if length % 8:
            planes = planes.index_select(axis, torch.arange(length + -length % 8, device=planes.device) % length)
    return planes.contiguous(memory_format=torch.channels_last)


class MapNetwork(nn.Module):
    """Each round has its own first and last layer, and passes its features on to the next."""

    def __init__(self, rounds: int, detach: bool) -> None:
        super().__init__()
        fine = WIDTHS[0]
        self.embed = nn.Sequential(nn.Linear(_CONDITIONS, _EMBEDDING), nn.SiLU())
        self.controls = nn.ModuleList(nn.Linear(_EMBEDDING, 2 * fine + 3) for _ in range(rounds))
        self.heads = nn.ModuleList(nn.Conv2d(_FEATURES, fine, 6, stride=2, padding=2) for _ in range(rounds))
        self.trunk = _Trunk()
        self.guide: Any = nn.Conv2d(fine, fine, 1)
        self.tails = nn.ModuleList(_conv(fine, 4 * 4) for _ in range(rounds))
        self.detach = detach
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def _share(self, features: Tensor, opponent_items: bool) -> Tensor:
        """Show the chrominances what the luminance holds, so that all follow one geometry."""
        if not opponent_items:
            # DistributedDataParallel wants a gradient for every parameter, on grey batches too.
            unused = 0 * (self.guide.weight.sum() + self.guide.bias.sum())
            return features + unused.to(features.dtype) if unused.requires_grad else features
        planes = features.unflatten(0, (-1, 3))
        guided = planes[:, 1:] + self.guide(planes[:, 0])[:, None]
        return torch.cat([planes[:, :1], guided], dim=1).flatten(0, 1).contiguous(memory_format=torch.channels_last)

    def forward(self, problem: Problem, state: State, last: Regulariser | None, _: object) -> Regulariser:
        dtype = self.guide.weight.dtype
        index, blur, earlier = (0, _describe(problem), None) if last is None else last.memory
        controls = self.controls[index](self.embed(blur.conditions.to(dtype)))[..., None, None]
        gain, bias, log_penalties, log_strength = controls.split([WIDTHS[0], WIDTHS[0], 2, 1], dim=1)

        residual = problem.data.masked(state.residual)
        views = ops.from_spectrum(problem.back_project(residual) * blur.filters, problem.grid.shape)
        multipliers = state.x.multiplier, state.y.multiplier
        # Where the noise is uneven, each place is seen in its own units.
        local = torch.ones_like(state.u) if problem.local is None else problem.local.sqrt()
        level = blur.level * local
        features = _features(state.u, multipliers, views / local, level)
        features = self.heads[index](_for_convolution((features.detach() if self.detach else features).to(dtype)))
        features = torch.addcmul(bias, features, 1 + gain)
        features = features if earlier is None else features.add_(earlier, alpha=0.5)
        features = self.trunk(self._share(features, problem.layout.opponent_items))

        height, width = problem.grid.shape
        outputs = F.pixel_shuffle(self.tails[index](features), 2).contiguous()
        outputs = outputs[..., :height, :width].to(state.u.dtype)
        logs = (problem.smoothing / 2).log(), level.log(), log_strength.to(state.u.dtype)
        penalties = log_penalties.flatten(1).to(state.u.dtype).clamp(-5, 5).exp()
        return Regulariser(_as_fields(outputs, *logs), CONVEX_STEPS, penalties, (index + 1, blur, features))
