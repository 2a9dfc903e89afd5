"""The networks of formats 1 and 2, which stored layers hold. All their rounds share one larger U-Net."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._admm.problem import Problem
from .._common.ops import channels_last
from .convolutions import conv3x3, in_whole_cells
from .features import CONDITIONS, FEATURES, Context
from .network import (
    EMBEDDING,
    OUTPUTS,
    ROUNDS,
    WIDTH,
    CompactNetwork,
    _Chrominance,
    embedding_of_noise,
    keep_in_graph,
    modulated,
)


class _Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = conv3x3(width, width), conv3x3(width, width)

    def forward(self, features: Tensor) -> Tensor:
        return self.second(self.first(features).relu_()).add_(features)


class _Trunk(nn.Module):
    def __init__(self, fine: int, middle: int, coarse: int) -> None:
        super().__init__()
        self.enter, self.leave = conv3x3(fine, fine), conv3x3(fine, fine)
        self.middle = nn.Sequential(nn.Conv2d(fine, middle, 2, stride=2), _Residual(middle))
        self.coarse = nn.Sequential(
            nn.Conv2d(middle, coarse, 2, stride=2),
            _Residual(coarse),
            nn.ConvTranspose2d(coarse, middle, 2, 2),
        )
        self.merge = nn.Sequential(conv3x3(middle, middle), nn.ReLU(True), nn.ConvTranspose2d(middle, fine, 2, 2))

    def forward(self, features: Tensor) -> Tensor:
        fine = self.enter(features.relu()).relu_()
        middle = self.middle(fine)
        middle = self.coarse(middle).add_(middle)
        return self.leave(self.merge(middle).add_(fine).relu_()).add_(features)


class _SharedTrunk(CompactNetwork):
    def _add_rounds(self, fine: int, middle: int, coarse: int) -> None:
        self.embed = nn.Sequential(nn.Linear(CONDITIONS, EMBEDDING), nn.SiLU())
        self.controls = nn.ModuleList(nn.Linear(EMBEDDING, 2 * fine + 3) for _ in range(ROUNDS))
        self.heads = nn.ModuleList(nn.Conv2d(FEATURES, fine, 6, stride=2, padding=2) for _ in range(ROUNDS))
        self.trunk, self.guide = _Trunk(fine, middle, coarse), nn.Conv2d(fine, WIDTH, 1)
        self.tails = nn.ModuleList(conv3x3(fine, OUTPUTS) for _ in range(ROUNDS))

    def _unet(self, index: int) -> nn.Module:
        return self.trunk


class ColourNetwork(_SharedTrunk):
    """The network of format 2."""

    def _add_layers(self) -> None:
        self._add_rounds(48, 64, 96)
        self.attend, self.survey = embedding_of_noise(), nn.Conv2d(2, 48, 2, stride=2)
        self.trunk.coarse[1] = nn.Sequential(self.trunk.coarse[1], _Residual(96))
        self.chrominance = _Chrominance(48)


class MapNetwork(_SharedTrunk):
    """The network of format 1. It gives each channel a pass of its own, and is told nothing of the noise."""

    def _add_layers(self) -> None:
        self._add_rounds(32, 48, 64)

    def _embedding(self, problem: Problem, context: Context) -> Tensor:
        return self.embed(context.conditions.to(self.guide.weight.dtype))

    def _predict(self, problem: Problem, index: int, planes: Tensor, film: Tensor, earlier: Any) -> tuple[Tensor, Any]:
        hidden = modulated(self.heads[index](in_whole_cells(planes)), film, earlier)
        if problem.layout.opponent_items:  # the chrominances see what the luminance holds, and follow its geometry
            per_channel = hidden.unflatten(0, (-1, 3))
            hidden = torch.cat(
                [per_channel[:, :1], per_channel[:, 1:] + self.guide(per_channel[:, 0])[:, None]], dim=1
            ).flatten(0, 1)
        else:
            hidden = keep_in_graph(hidden, self.guide.parameters())
        hidden = self.trunk(channels_last(hidden))
        return F.pixel_shuffle(self.tails[index](hidden), 2), hidden
