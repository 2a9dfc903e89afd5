"""The network of format 2. It knows how the data depart from the model, and colour costs it little more than grey."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._admm.problem import Problem
from .features import FEATURES, NOISE_CONDITIONS, Context, noise_conditioning, spatial_conditioning
from .network import (
    EMBEDDING,
    NARROW,
    MapNetwork,
    Widths,
    _conv,
    _Residual,
    apply,
    in_whole_cells,
    keep_in_graph,
    modulated,
)

WIDE: Widths = 48, 64, 96  # for the luminance


class _Shallow(_Residual):
    def forward(self, features: Tensor) -> Tensor:
        return apply(self.second, apply(self.first, features, before=True, after=True), features)


class _Chrominance(nn.Module):
    """Both colour differences in one pass, at half the luminance's resolution. Their maps amend the luminance's."""

    def __init__(self, rounds: int) -> None:
        super().__init__()
        fine = NARROW[0]
        self.heads = nn.ModuleList(nn.Conv2d(2 * FEATURES, fine, 6, stride=4, padding=1) for _ in range(rounds))
        self.trunk = _Shallow(fine)  # the luminance supplies the wider view
        self.tails = nn.ModuleList(_conv(fine, 2 * 4 * 4) for _ in range(rounds))
        self.hint = nn.Conv2d(fine, WIDE[0], 1)  # for the luminance's next round
        self.likeness = nn.Parameter(torch.ones(rounds, 2, 4))

    def forward(
        self, index: int, planes: Tensor, film: Tensor, guide: Tensor, earlier: Tensor | None, luminance: Tensor
    ) -> tuple[Tensor, Tensor]:
        film = film.unflatten(1, (2, -1))[:, :, : NARROW[0]].flatten(1, 2)
        hidden = modulated(apply(self.heads[index], in_whole_cells(planes, 8)), film, earlier).add_(guide)
        hidden = self.trunk(hidden)
        own = F.interpolate(F.pixel_shuffle(apply(self.tails[index], hidden), 2).contiguous(), scale_factor=2.0)
        return own.unflatten(1, (2, 4)).addcmul(
            self.likeness[index, ..., None, None].to(own.dtype), luminance[:, None]
        ), hidden


class ColourNetwork(MapNetwork):
    def __init__(self, rounds: int, detach: bool) -> None:
        super().__init__(rounds, detach, WIDE)
        self.attend = nn.Sequential(nn.Linear(NOISE_CONDITIONS, EMBEDDING), nn.SiLU(), nn.Linear(EMBEDDING, EMBEDDING))
        self.survey, self.guide = nn.Conv2d(2, WIDE[0], 2, stride=2), nn.Conv2d(WIDE[0], NARROW[0], 1)
        self.trunk.coarse[1] = nn.Sequential(self.trunk.coarse[1], _Residual(WIDE[2]))
        self.chrominance = _Chrominance(rounds)
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def _embedding(self, problem: Problem, context: Context) -> Tensor:
        return super()._embedding(problem, context) + self.attend(
            noise_conditioning(problem).to(self.guide.weight.dtype)
        )

    def _predict(self, problem: Problem, index: int, planes: Tensor, film: Tensor, earlier: Any) -> tuple[Tensor, Any]:
        count = 3 if problem.layout.opponent_items else 1
        planes, film = planes.unflatten(0, (-1, count)), film.unflatten(0, (-1, count))
        if earlier is None:
            earlier = (
                apply(self.survey, in_whole_cells(spatial_conditioning(problem)[::count].to(planes.dtype), 8)),
                None,
                None,
            )
        scene, carried, coloured = earlier

        hidden = modulated(apply(self.heads[index], in_whole_cells(planes[:, 0], 8)), film[:, 0], carried).add_(scene)
        if coloured is not None:
            hidden = hidden.add_(F.interpolate(apply(self.chrominance.hint, coloured), scale_factor=2.0))
        hidden = self.trunk(hidden)
        luminance = F.pixel_shuffle(apply(self.tails[index], hidden), 2).contiguous()
        if count == 1:
            unused = [*self.chrominance.parameters(), *self.guide.parameters()] if index == 0 else []
            return keep_in_graph(luminance, unused), (scene, hidden, None)

        guide = apply(self.guide, F.avg_pool2d(hidden, 2))
        chrominances, coloured = self.chrominance(
            index, planes[:, 1:].flatten(1, 2), film[:, 1:].mean(1), guide, coloured, luminance
        )
        return torch.cat([luminance[:, None], chrominances], dim=1).flatten(0, 1), (scene, hidden, coloured)
