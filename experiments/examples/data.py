"""The few crops that the examples train on, and others to test them."""

import argparse

import torch
from torch import Tensor
from torchvision.transforms import v2

from ..support import photographs

UNSEEN = "coins", "chelsea", "immunohistochemistry", "text"


def crops(args: argparse.Namespace, side: int) -> tuple[Tensor, Tensor]:
    """Each (B, 1, side, side): 32 to train on, and 8 of other pictures."""
    torch.manual_seed(0)

    def of(pictures: dict[str, Tensor], count: int) -> Tensor:
        small = [v2.Resize(256)(photographs.grey(each)[None]) for each in pictures.values()]
        return torch.stack([v2.RandomCrop(side)(small[index % len(small)]) for index in range(count)])

    return of(photographs.load(args.images, photographs.TRAINING[:4]), 32), of(photographs.load(None, UNSEEN), 8)
