"""Run each public entry point on the stand-in device and on the CPU, and print what differed as JSON."""

import contextlib
import json
import warnings

import torch
from torch.utils._pytree import tree_leaves

from .entry_points import CALLS, LAYERS
from .stand_in_gpu import GPU, Device


def compared(expected, found, *logs):
    pairs = list(zip(tree_leaves(expected), tree_leaves(found), strict=True))
    with Device():
        error = max(float((b.detach().cpu() - a.detach()).norm() / (a.detach().norm() + 1e-6)) for a, b in pairs)
    faults = [fault for log in logs for fault in log.faults]
    return {"error": error, "faults": faults, "stays": all(each.device == GPU for _, each in pairs)}


def of_layer(make):
    """The result and its gradients, and the waits of its forward pass."""

    def with_gradients(layer, arguments, log):
        image = arguments[0].detach().requires_grad_()
        with log:
            result = layer(image, *arguments[1:])
        return result, torch.autograd.grad(result.abs().square().sum(), [image, layer.log_betas])

    expected = with_gradients(*make(), contextlib.nullcontext())
    with Device() as log:
        layer, arguments = make()
        layer, arguments = layer.to(GPU), [each.to(GPU) for each in arguments]
    with Device() as backward:
        found = with_gradients(layer, arguments, forward := Device())
    return compared(expected, found, log, forward, backward) | {"waits": list(forward.syncs)}


def of_call(call):
    expected = call(lambda each: each)
    with Device() as log:
        found = call(lambda each: each.to(GPU))
    return compared(expected, found, log)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    report = {name: of_layer(make) for name, make in LAYERS.items()}
    print(json.dumps(report | {name: of_call(call) for name, call in CALLS.items()}))
