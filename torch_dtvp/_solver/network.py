"""A small U-Net that predicts the maps of each round. It never outputs a pixel."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._ground import operators as ops
from .._ground.maps import Fields
from .._ground.prox import CONVEX_STEPS
from .problem import Problem
from .sources import Proposal, Scene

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


def _describe(problem: Problem) -> tuple[list[Tensor], Tensor, Tensor]:
    """Two deblurring filters with unit noise gain, the pilot's noise level, and a summary of the blur."""
    filters = [problem.quadratic_filter(problem.smoothing * factor) for factor in (1, BOLDER)]
    levels = [problem.grid.mean(problem.power * each.square()).sqrt() for each in filters]
    spread = ops.from_spectrum(torch.complex(problem.hat, torch.zeros_like(problem.hat)), problem.grid.shape)
    spread = ops.pad(spread, 2, periodic=True)[..., :5, :5] / spread[..., :1, :1]
    scalars = torch.cat([problem.smoothing, *levels, problem.grid.mean(problem.hat)], dim=1).log() / 3
    conditions = torch.cat([scalars.flatten(1), spread.flatten(1)], dim=1)
    return [each / level for each, level in zip(filters, levels, strict=True)], levels[0], conditions


def _compress(values: Tensor) -> Tensor:
    """Linear for values of the noise's size, a square root for strong edges."""
    return values * (values.abs() + 4).rsqrt()


class MapNetwork(nn.Module):
    """Each round has its own first and last layer, and passes its features on to the next."""

    def __init__(self, rounds: int, detach: bool) -> None:
        super().__init__()
        fine = WIDTHS[0]
        self.embed = nn.Sequential(nn.Linear(_CONDITIONS, _EMBEDDING), nn.SiLU())
        self.controls = nn.ModuleList(nn.Linear(_EMBEDDING, 2 * fine + 3) for _ in range(rounds))
        self.heads = nn.ModuleList(_conv(4 * _FEATURES, fine) for _ in range(rounds))
        self.trunk = _Trunk()
        self.guide: Any = nn.Conv2d(fine, fine, 1)
        self.tails = nn.ModuleList(_conv(fine, 4 * 4) for _ in range(rounds))
        self.detach = detach
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def _features(self, scene: Scene, filters: list[Tensor], level: Tensor) -> Tensor:
        """The gradient, its multiplier, and what the image leaves unexplained in the data."""
        problem, state = scene.problem, scene.state
        residual = state.r.value if problem.data.seen is None else state.r.value * problem.data.seen
        unexplained = problem.back_project(residual)
        views = [ops.from_spectrum(unexplained * each, problem.grid.shape) for each in filters]
        fields = [part.view(len(part), 2, *problem.grid.shape) / level for part in (state.t.value, state.t.multiplier)]
        features = _compress(torch.cat(fields + views, dim=1))
        height, width = problem.grid.shape
        if height % 8 or width % 8:
            features = ops.pad(features, 7, periodic=True)[..., 7 : 7 - (-height // 8) * 8, 7 : 7 - (-width // 8) * 8]
        return features.detach() if self.detach else features

    def _share(self, features: Tensor, opponent_items: bool) -> Tensor:
        """Show the chrominances what the luminance holds, so that all follow one geometry."""
        if not opponent_items:
            # DistributedDataParallel wants a gradient for every parameter, on grey batches too.
            unused = 0 * (self.guide.weight.sum() + self.guide.bias.sum())
            return features + unused.to(features.dtype) if unused.requires_grad else features
        planes = features.unflatten(0, (-1, 3))
        guided = planes[:, 1:] + self.guide(planes[:, 0])[:, None]
        return torch.cat([planes[:, :1], guided], dim=1).flatten(0, 1).contiguous(memory_format=torch.channels_last)

    def forward(self, scene: Scene) -> Proposal:
        problem = scene.problem
        filters, level, conditions = _describe(problem)
        dtype = self.guide.weight.dtype
        controls = self.controls[scene.round](self.embed(conditions.to(dtype)))[..., None, None]
        gain, bias, log_penalties, log_strength = controls.split([WIDTHS[0], WIDTHS[0], 2, 1], dim=1)

        features = F.pixel_unshuffle(self._features(scene, filters, level).to(dtype), 2)
        features = self.heads[scene.round](features.contiguous(memory_format=torch.channels_last))
        features = torch.addcmul(bias, features, 1 + gain)
        features = features if scene.memory is None else features + scene.memory / 2
        memory = self.trunk(self._share(features, scene.opponent_items))
        outputs = F.pixel_shuffle(self.tails[scene.round](memory).contiguous(), 2).to(level.dtype)

        exponent, a, b, strength = outputs[..., : problem.grid.shape[0], : problem.grid.shape[1]].split(1, dim=1)
        p = 1 + exponent.sigmoid()
        shrink = RHO_MAX * (1 + a * a + b * b).rsqrt()
        # An output of zero gives the pilot's curvature at a gradient of the size of its noise.
        log_weight = (
            (2 * strength + log_strength).clamp(-15, 15) + (problem.smoothing / 2).log() + (2 - p) * level.log()
        )
        penalties = log_penalties.flatten(1).to(level.dtype).clamp(-5, 5).exp()
        return Proposal(Fields(p, a * shrink, b * shrink, log_weight), CONVEX_STEPS, memory, penalties)
