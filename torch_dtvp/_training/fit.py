"""Train a layer, and keep the result only if it is better on data that were held back."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from .._common import checks
from .._layer.restorer import DTVpRestorer
from .._pipeline.progress import Meter, metered
from .data import Data
from .examples import Examples
from .loss import Example

RATES = {"network.": 1e-3, "estimator.": 1e-3, "log_betas": 0.06, "log_": 0.025, "kernel_logits": 0.1}  # by prefix
RELATIVE_RATE = 0.01  # of any other parameter, to its largest value
BATCH, HELD_BACK, TRIALS, CHECKS = (
    2,
    0.2,
    12,
    8,
)  # crops in a step; the share of the data; its crops; times it is scored
LEAST_GAIN, SURE = 0.05, 1.5  # in dB, and in standard errors
DECIBELS = -10 / math.log(10)


@dataclass
class History:
    """What ``fit`` did. A score is minus ten times the decimal logarithm of the squared error: PSNR, for a peak of one.

    Args:
        losses: the natural logarithm of the squared error, in each step.
        scores: the mean score on the data that were held back, by the number of steps before it.
        best_step: the one whose state the layer has. It is 0 if the layer is as it was.
        interrupted: whether Ctrl-C ended the training.

    Example:
        >>> from torch_dtvp import History
        >>> History(scores={0: 30.0, 50: 31.5}, best_step=50).gain
        1.5
    """

    losses: list[float] = field(default_factory=list)
    scores: dict[int, float] = field(default_factory=dict)
    best_step: int = 0
    interrupted: bool = False

    @property
    def gain(self) -> float:
        """In dB, on the data that were held back."""
        return self.scores[self.best_step] - self.scores[0] if self.best_step else 0.0


def _optimiser(layer: DTVpRestorer) -> torch.optim.Optimizer:
    def rate(name: str, parameter: Tensor) -> float:
        if name == "log_betas" and layer.network is not None:  # they were trained with it
            return RATES["network."]
        known = (value for prefix, value in RATES.items() if name.startswith(prefix))
        return next(known, RELATIVE_RATE * (float(parameter.detach().abs().max()) or 1))

    named = [(name, each) for name, each in layer.named_parameters() if each.requires_grad and each.numel()]
    if not named:
        raise ValueError("layer has nothing to learn: give it iterations, or parameters that require a gradient")
    return torch.optim.Adam([{"params": each, "lr": rate(name, each)} for name, each in named], betas=(0.85, 0.99))


def _batches(examples: Sequence[Example]) -> list[Example]:
    """Crops that differ only in their values are solved together."""
    first = examples[0]
    if any(each.options or each.hidden is not None or each.target.shape != first.target.shape for each in examples):
        return list(examples)
    return [
        Example(
            torch.cat([each.observed for each in examples]), torch.cat([each.target for each in examples]), None, {}
        )
    ]


def _state_of(layer: nn.Module) -> dict[str, Tensor]:
    return {name: each.clone() for name, each in layer.state_dict().items()}


def _train(layer: DTVpRestorer, examples: Examples, steps: int, history: History, meter: Meter) -> None:
    order, optimiser = torch.randperm(len(examples.data), device="cpu").tolist(), _optimiser(layer)
    count = min(max(round(HELD_BACK * len(order)), 1), TRIALS)
    trials = [examples.draw(order[index % count], is_training=False) for index in range(TRIALS)]
    training, peaks = order[count:], [group["lr"] for group in optimiser.param_groups]
    learns_model = any(
        each.requires_grad for name, each in layer.named_parameters() if name.startswith(("kernel", "operator."))
    )
    has_pairs = examples.data[order[0]].observed is not None

    @torch.no_grad()
    def scores() -> Tensor:
        layer.eval()
        found = DECIBELS * torch.cat([each.errors(layer) for each in trials]).cpu()
        history.scores[len(history.losses)] = float(found.mean())
        layer.train()
        return found

    best, first = _state_of(layer), scores()
    try:
        for step in range(1, steps + 1):
            drawn = [
                examples.draw(training[index], True) for index in torch.randint(len(training), [BATCH], device="cpu")
            ]
            loss = torch.cat([each.errors(layer, learns_model and has_pairs) for each in _batches(drawn)]).mean()
            optimiser.zero_grad()
            loss.backward()
            if nn.utils.clip_grad_norm_(layer.parameters(), 1.0).isfinite():
                for group, peak in zip(optimiser.param_groups, peaks, strict=True):
                    group["lr"] = peak * min(1, 10 * step / steps, 1.5 * (steps + 1 - step) / steps)
                optimiser.step()
            history.losses.append(float(loss.detach()))
            if step * CHECKS // steps > (step - 1) * CHECKS // steps:
                gains = scores() - first
                if gains.mean() > max(LEAST_GAIN, SURE * float(gains.std()) / TRIALS**0.5, history.gain):
                    best, history.best_step = _state_of(layer), step
            meter(step / steps)
    finally:
        optimiser.zero_grad()
        layer.load_state_dict(best)


def fit(
    layer: DTVpRestorer,
    data: Any,
    steps: int = 300,
    *,
    reference: bool = True,
    seed: int = 0,
    progress: bool | Callable[[float], object] = True,
) -> History:
    """Train whatever a layer can learn, in place and on its device: its betas, strength, kernel, noise or network.

    A fifth of the data is held back. The layer ends in the state that was best there, also after Ctrl-C, and stays as
    it was unless that is clearly better. What was gained is logged.

    Args:
        layer: its parameters that require a gradient are trained.
        data: a tensor, a list or a ``Dataset`` of at least two items. An item is a clean image, which the layer's own
            kernel or operator and noise degrade; or a pair ``(observed, clean)``. It may end in an operator of its
            own. A tuple of two batches is taken for pairs. Without an operator, images may differ in size.
        steps: of Adam, each on two crops.
        reference: False says that the items are measurements alone. The layer then learns to predict a few that are
            hidden from it.
        seed: of the crops and the noise. Torch's own generator is left as it was.
        progress: True shows a bar with the time left. A function is called with the share that is done.

    Returns:
        The losses, and the scores on the data that were held back.

    Raises:
        TypeError: if the layer or the data are of another type.
        ValueError: if there are too few images, one is too small, or the layer has nothing to learn.

    Example:
        >>> import torch
        >>> from torch_dtvp import DTVpRestorer, fit
        >>> history = fit(DTVpRestorer(2, sigma=0.1), torch.rand(4, 1, 16, 16), steps=3)
        >>> len(history.losses)
        3
    """
    if not isinstance(layer, DTVpRestorer):
        raise TypeError(f"layer is a {type(layer).__name__}: pass a DTVpRestorer, or train it by a loop of your own")
    checks.check_count("steps", steps, 1)
    history, modes = History(), [each.training for each in layer.modules()]
    try:
        with torch.random.fork_rng(devices=[]), torch.enable_grad(), metered(progress) as meter:
            torch.default_generator.manual_seed(seed)
            _train(layer, Examples(layer, Data(layer, data, reference)), steps, history, meter)
    except KeyboardInterrupt:
        history.interrupted = True
    finally:
        for module, mode in zip(layer.modules(), modes, strict=True):
            module.training = mode
    verdict = "nothing on the data that were held back, so the layer is as it was"
    if history.best_step:
        verdict = f"{history.gain:.2f} dB on the data that were held back, after {history.best_step} steps"
    logging.getLogger("torch_dtvp").warning(f"fit {'was interrupted, and ' * history.interrupted}gained {verdict}")
    return history
