"""A first small network, cut out of the larger one of format 2.

It keeps the channels that matter most, and fits each of its layers by least squares to the larger network's output.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torch_dtvp._maps.network import ROUNDS, WIDTH

THINNING = 7  # every so many pixels enter the fit


class Pair(NamedTuple):
    small: Any
    large: Any
    reads: str | None  # the name of the features that they read. None: they are alike in both networks
    writes: str | None


def _pairs(small: Any, large: Any) -> Iterator[Pair]:
    trunk = large.trunk
    yield Pair(small.survey, large.survey, None, "hidden")
    yield Pair(small.guide, large.guide, "hidden", None)
    yield Pair(small.chrominance.hint, large.chrominance.hint, None, "hidden")
    for index, unet in enumerate(small.unets):
        yield Pair(small.heads[index], large.heads[index], None, "hidden")
        yield Pair(unet.fine, trunk.enter, "hidden", "fine")
        yield Pair(unet.down[0], trunk.middle[0], "fine", "middle")
        yield Pair(unet.down[1], trunk.coarse[0], "middle", "coarse")
        yield Pair(unet.up[1], trunk.coarse[2], "coarse", "middle")
        yield Pair(unet.middle, trunk.merge[0], "middle", "merged")
        yield Pair(unet.up[0], trunk.merge[2], "merged", "fine")
        yield Pair(unet.leave, trunk.leave, "fine", "hidden")
        yield Pair(small.tails[index], large.tails[index], "hidden", None)


def _watch(pairs: list[Pair], run: Callable[[], object], see: Callable[[Pair, Tensor, Tensor], None]) -> None:
    """Show ``see`` what each pair's large layer takes and gives. A layer of the trunk serves its pairs in turn."""
    queues: dict[nn.Module, list[Pair]] = defaultdict(list)
    for pair in pairs:
        queues[pair.large].append(pair)

    def hook(layer: nn.Module, inputs: tuple[Tensor], output: Tensor) -> None:
        queues[layer].append(queues[layer].pop(0))
        see(queues[layer][-1], inputs[0], output)

    handles = [layer.register_forward_hook(hook) for layer in queues]
    run()
    for handle in handles:
        handle.remove()


def _kept_channels(pairs: list[Pair], run: Callable[[], object]) -> dict[str | None, Any]:
    """Of each kind of features, those that give the most of the variance of the layers that read them."""
    importance: dict[str | None, Any] = defaultdict(float)

    def see(pair: Pair, x: Tensor, _: Tensor) -> None:
        if pair.reads is not None:
            weight = pair.large.weight if pair.large.transposed else pair.large.weight.transpose(0, 1)
            energy = x.var((0, 2, 3)) * weight.square().sum((1, 2, 3))
            importance[pair.reads] += energy / energy.sum()

    _watch(pairs, run, see)
    kept: dict[str | None, Any] = {None: slice(None)}
    for name, values in importance.items():
        # Channels keep their places where they can, since the chrominances share the first ones' modulation.
        best, kept[name] = values.topk(WIDTH).indices, torch.arange(WIDTH)
        kept[name][~torch.isin(kept[name], best)] = best[best >= WIDTH]
    return kept


def _fit(pairs: list[Pair], kept: dict[str | None, Any], run: Callable[[], object]) -> None:
    moments: dict[Any, Any] = defaultdict(float)

    def see(pair: Pair, x: Tensor, y: Tensor) -> None:
        layer, x, y = pair.small, x[:, kept[pair.reads]], y[:, kept[pair.writes]]
        if layer.transposed:
            y = F.pixel_unshuffle(y, 2)
        else:
            x = F.unfold(x, layer.kernel_size, 1, layer.padding, layer.stride)
        x, y = (each.flatten(2)[..., ::THINNING].mT.flatten(0, 1) for each in (x, y))
        x = F.pad(x, (0, 1), value=1)
        moments[layer] += (x.T @ torch.cat([x, y], 1)).double()

    _watch(pairs, run, see)
    for layer, both in moments.items():
        gram, target = both.tensor_split([len(both)], 1)
        found = torch.linalg.solve(gram + 1e-5 * gram.diag().mean() * torch.eye(len(gram)), target)
        layer.weight.copy_((found[:-1] if layer.transposed else found[:-1].T).reshape(layer.weight.shape))
        layer.bias.copy_(found[-1].view(len(layer.bias), -1).mean(1))


@torch.no_grad()
def prune(small: Any, large: Any, run: Callable[[], object]) -> None:
    """Set the weights of the ``small`` network. ``run`` uses the ``large`` one on typical data."""
    own, pairs = small.state_dict(), list(_pairs(small, large))
    alike = {
        name: value for name, value in large.state_dict().items() if name in own and own[name].shape == value.shape
    }
    small.load_state_dict(alike, strict=False)
    kept = _kept_channels(pairs, run)
    _fit(pairs, kept, run)
    width = large.survey.out_channels
    rows = torch.cat([kept["hidden"], width + kept["hidden"], 2 * width + torch.arange(3)])
    for index in range(ROUNDS):
        small.controls[index].load_state_dict({k: v[rows] for k, v in large.controls[index].state_dict().items()})
        for parameter in small.unets[index].coarse.parameters():  # the large network has no such layer
            parameter.zero_()
