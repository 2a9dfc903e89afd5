"""More of a user's program against commit 6ca3c19: the fine-tuned model of ``program`` on a colour image."""

import sys
from pathlib import Path

import torch
from safetensors.torch import save_file

from torch_dtvp import metrics

from . import program


def observation():
    grey = program.observation()[0]
    truth = torch.stack([grey, 0.8 * grey.roll(1, 0), 0.5 * (grey + grey.flip(1))])
    return metrics.degrade(truth, program.KERNEL, bsnr=20, seed=2, boundary="periodic")[0]


if __name__ == "__main__":
    result = program.models()["tuned"](observation())
    save_file({"tuned": result.detach().contiguous()}, Path(sys.argv[1]) / "colour.safetensors")
