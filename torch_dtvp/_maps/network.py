"""The network of method="learned": for each round, a small U-Net that predicts the maps. It never outputs a pixel."""

from collections.abc import Iterable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._admm.problem import Problem
from .._admm.regulariser import Form, Regulariser
from .._admm.step import State
from .._common.execution import recomputed
from .._common.legacy import classes_moved_from
from .convolutions import conv3x3, in_whole_cells, pixel_shuffle
from .features import (
    CONDITIONS,
    FEATURES,
    NOISE_CONDITIONS,
    Context,
    as_fields,
    describe,
    features,
    noise_conditioning,
    spatial_conditioning,
)

ROUNDS, WIDTH, EMBEDDING = 5, 32, 32
OUTPUTS = 4 * 4  # four maps for each of 2 x 2 pixels

__getattr__ = classes_moved_from(__name__)


def modulated(hidden: Tensor, film: Tensor, earlier: Tensor | None) -> Tensor:
    """The features with the gain and bias in ``film``, and with what the last round has passed on."""
    gain, bias = film.chunk(2, dim=1)
    hidden = torch.addcmul(bias, hidden, 1 + gain)
    return hidden if earlier is None else hidden.add_(earlier, alpha=0.5)


def keep_in_graph(values: Tensor, unused: Iterable[Tensor]) -> Tensor:
    """DistributedDataParallel wants a gradient for every parameter, on grey batches too."""
    sums = [each.sum() for each in unused if each.requires_grad and torch.is_grad_enabled()]
    return values + 0 * torch.stack(sums).sum().to(values.dtype) if sums else values


class UNet(nn.Module):
    """Three levels, at a half, a quarter and an eighth of the image's resolution."""

    def __init__(self) -> None:
        super().__init__()
        self.fine, self.middle, self.coarse = (conv3x3(WIDTH, WIDTH) for _ in range(3))
        self.down = nn.ModuleList(nn.Conv2d(WIDTH, WIDTH, 2, 2) for _ in range(2))
        self.up = nn.ModuleList(nn.ConvTranspose2d(WIDTH, WIDTH, 2, 2) for _ in range(2))
        self.leave = conv3x3(WIDTH, WIDTH)

    def forward(self, hidden: Tensor) -> Tensor:
        fine = self.fine(hidden.relu()).relu_()
        middle = self.down[0](fine)
        coarse = self.down[1](middle)
        coarse = self.coarse(coarse.relu()).add_(coarse)
        middle = self.middle(self.up[1](coarse).add_(middle)).relu_()
        fine = self.up[0](middle).add_(fine).relu_()
        return self.leave(fine).add_(hidden)


class _Shallow(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.first, self.second = conv3x3(WIDTH, WIDTH), conv3x3(WIDTH, WIDTH)

    def forward(self, hidden: Tensor) -> Tensor:
        return self.second(self.first(hidden.relu()).relu_()).add_(hidden)


class _Chrominance(nn.Module):
    """Both colour differences in one pass, at half the luminance's resolution. Their maps amend the luminance's."""

    def __init__(self, luminance_width: int) -> None:
        super().__init__()
        self.heads = nn.ModuleList(nn.Conv2d(2 * FEATURES, WIDTH, 6, stride=4, padding=1) for _ in range(ROUNDS))
        self.trunk = _Shallow()  # the luminance supplies the wider view
        self.tails = nn.ModuleList(conv3x3(WIDTH, 2 * OUTPUTS) for _ in range(ROUNDS))
        self.hint = nn.Conv2d(WIDTH, luminance_width, 1)  # for the luminance's next round
        self.likeness = nn.Parameter(torch.ones(ROUNDS, 2, 4))

    def forward(
        self, index: int, planes: Tensor, film: Tensor, guide: Tensor, earlier: Tensor | None, luminance: Tensor
    ) -> tuple[Tensor, Tensor]:
        film = film.unflatten(1, (2, -1))[:, :, :WIDTH].flatten(1, 2)
        hidden = self.trunk(modulated(self.heads[index](in_whole_cells(planes)), film, earlier).add_(guide))
        own = F.interpolate(pixel_shuffle(self.tails[index](hidden)), scale_factor=2.0)
        likeness = self.likeness[index, ..., None, None].to(own.dtype)
        return own.unflatten(1, (2, 4)).addcmul(likeness, luminance[:, None]), hidden


def embedding_of_noise() -> nn.Module:
    return nn.Sequential(nn.Linear(NOISE_CONDITIONS, EMBEDDING), nn.SiLU(), nn.Linear(EMBEDDING, EMBEDDING))


class CompactNetwork(nn.Module):
    """The network of format 3. Each round passes its features on to the next.

    The blur and the kind of noise modulate each round's first features (FiLM; Perez et al., 2018), and scale its betas.
    """

    def __init__(self, detach: bool) -> None:
        super().__init__()
        self.detach = detach
        self._add_layers()
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def _add_layers(self) -> None:
        self.embed, self.attend = nn.Sequential(nn.Linear(CONDITIONS, EMBEDDING), nn.SiLU()), embedding_of_noise()
        self.controls = nn.ModuleList(nn.Linear(EMBEDDING, 2 * WIDTH + 3) for _ in range(ROUNDS))
        self.survey = nn.Conv2d(2, WIDTH, 2, stride=2)  # of missing pixels and uneven noise
        self.heads = nn.ModuleList(nn.Conv2d(FEATURES, WIDTH, 4, stride=2, padding=1) for _ in range(ROUNDS))
        self.unets = nn.ModuleList(UNet() for _ in range(ROUNDS))
        self.tails = nn.ModuleList(nn.Conv2d(WIDTH, OUTPUTS, 1) for _ in range(ROUNDS))
        self.guide, self.chrominance = nn.Conv2d(WIDTH, WIDTH, 1), _Chrominance(WIDTH)

    def _unet(self, index: int) -> nn.Module:
        return self.unets[index]

    def _embedding(self, problem: Problem, context: Context) -> Tensor:
        dtype = self.guide.weight.dtype
        return self.embed(context.conditions.to(dtype)) + self.attend(noise_conditioning(problem).to(dtype))

    def _predict(self, problem: Problem, index: int, planes: Tensor, film: Tensor, earlier: Any) -> tuple[Tensor, Any]:
        """Four outputs for each pixel, and what the next round gets as ``earlier``."""
        count = 3 if problem.layout.opponent_items else 1
        planes = in_whole_cells(planes).unflatten(0, (-1, count)).flatten(1, 2)
        (grey, colours), film = planes.split([FEATURES, (count - 1) * FEATURES], 1), film.unflatten(0, (-1, count))
        if earlier is None:
            conditions = in_whole_cells(spatial_conditioning(problem)[::count].to(planes.dtype))
            earlier = self.survey(conditions), None, None
        scene, carried, coloured = earlier

        hidden = modulated(self.heads[index](grey), film[:, 0], carried).add_(scene)
        if coloured is not None:
            hidden = hidden.add_(F.interpolate(self.chrominance.hint(coloured), scale_factor=2.0))
        hidden = self._unet(index)(hidden)
        luminance = pixel_shuffle(self.tails[index](hidden))
        if count == 1:
            unused = [*self.chrominance.parameters(), *self.guide.parameters()] if index == 0 else []
            return keep_in_graph(luminance, unused), (scene, hidden, None)

        guide = self.guide(F.avg_pool2d(hidden, 2))
        chrominances, coloured = self.chrominance(index, colours, film[:, 1:].mean(1), guide, coloured, luminance)
        return torch.cat([luminance[:, None], chrominances], dim=1).flatten(0, 1), (scene, hidden, coloured)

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
        fields = recomputed(as_fields)(
            outputs.contiguous()[..., :height, :width].to(dtype), problem, context, log_strength.to(dtype)
        )
        factors = log_factors.flatten(1).to(dtype).clamp(-5, 5).exp()
        memory = index + 1, context, embedding, earlier
        return Regulariser(fields, Form.CONVEX, problem.pilot.weight.log(), True, factors, memory)
